/* SPDX-License-Identifier: GPL-2.0 */

/*
 * The differences between the kernels that rcache supports, as far as C can
 * hide them. The rest of the driver is written for the newest kernel, and this
 * header fills in what an older one lacks.
 *
 * Distributions backport features, so only compat_nowait_is_safe() tests the
 * kernel's version. For each PROBE whose expression does not compile, the
 * standalone build defines RCACHE_LACKS_<name>. The Rust-for-Linux build runs
 * no probes: a kernel whose Rust crates are recent enough has all these
 * features.
 */

#ifndef RCACHE_COMPAT_H
#define RCACHE_COMPAT_H

#include <linux/blk-mq.h>
#include <linux/blkdev.h>
#include <linux/hdreg.h>
#include <linux/hrtimer.h>
#include <linux/mm.h>
#include <linux/slab.h>
#include <linux/sysfs.h>
#include <linux/version.h>
#include <linux/workqueue.h>

/*
 * rust/standalone/probe extracts each PROBE with sed, so a PROBE must be on one
 * line. Its expression must use no macros.
 */
#define PROBE(name, expression)

PROBE(RQ_LIST, sizeof(struct rq_list))
#ifdef RCACHE_LACKS_RQ_LIST
#error "rcache needs struct rq_list, which early releases of Linux 6.12 lack"
#endif

/*
 * A kernel without this flag does not stack atomic write limits, so a cache
 * offers no atomic writes there.
 */
#ifndef BLK_FEAT_ATOMIC_WRITES
#define BLK_FEAT_ATOMIC_WRITES 0
#endif

/* Before WQ_PERCPU was added, every workqueue without WQ_UNBOUND was per CPU. */
PROBE(WQ_PERCPU, WQ_PERCPU)
#ifdef RCACHE_LACKS_WQ_PERCPU
#define WQ_PERCPU 0
#endif

/*
 * Adds WQ_PERCPU to a workqueue that is not unbound. Some kernels have that
 * flag but reject it together with WQ_BH.
 */
static inline unsigned int compat_workqueue_flags(unsigned int flags)
{
	if (!(flags & WQ_UNBOUND))
		flags |= WQ_PERCPU;
	return flags & WQ_BH ? flags & __WQ_BH_ALLOWS : flags;
}

PROBE(HRTIMER_SETUP, &hrtimer_setup)
#ifdef RCACHE_LACKS_HRTIMER_SETUP
static inline void hrtimer_setup(struct hrtimer *timer,
				 enum hrtimer_restart (*expired)(struct hrtimer *),
				 clockid_t clock, enum hrtimer_mode mode)
{
	hrtimer_init(timer, clock, mode);
	timer->function = expired;
}
#endif

PROBE(KVFREE_ATOMIC, &kvfree_atomic)
#ifdef RCACHE_LACKS_KVFREE_ATOMIC
/*
 * vfree() may sleep, so leave vmalloc memory to kvfree_rcu(). The memory being
 * freed holds the rcu_head for that.
 */
static inline void kvfree_atomic(const void *memory)
{
	struct { struct rcu_head link; } *dead = (void *)memory;

	if (is_vmalloc_addr(memory))
		kvfree_rcu(dead, link);
	else
		kfree(memory);
}
#endif

PROBE(BDEV_RW_VIRT, &bdev_rw_virt)
#ifdef RCACHE_LACKS_BDEV_RW_VIRT
static inline int bdev_rw_virt(struct block_device *bdev, sector_t sector, void *data,
			       size_t length, enum req_op op)
{
	/* bio_alloc() cannot fail when it may sleep. */
	struct bio *bio = bio_alloc(bdev, 1, op, GFP_NOIO);
	int status;

	bio->bi_iter.bi_sector = sector;
	__bio_add_page(bio, virt_to_page(data), length, offset_in_page(data));
	status = submit_bio_wait(bio);
	bio_put(bio);
	return status;
}
#endif

/*
 * Works around a leak in blk-mq. It adds a CPU's kobject under each hardware
 * queue that serves the CPU, but deletes the kobject only from the last of
 * them. The other hardware queues keep a reference, and would never be freed.
 * This drops that reference for each cpuN directory whose kobject has since
 * moved to another hardware queue.
 */
static inline void compat_release_left_cpus(struct blk_mq_hw_ctx *hctx)
{
	const unsigned int *queue_of = hctx->queue->tag_set->map[hctx->type].mq_map;
	unsigned int cpu;

	for_each_possible_cpu(cpu) {
		struct kernfs_node *dir;
		struct kobject *owner;
		char name[16];

		if (!hctx->kobj.sd || queue_of[cpu] != hctx->queue_num)
			continue;
		snprintf(name, sizeof(name), "cpu%u", cpu);
		dir = sysfs_get_dirent(hctx->kobj.sd, name);
		owner = dir && kernfs_type(dir) == KERNFS_DIR ? dir->priv : NULL;
		if (owner && owner->sd != dir && owner->parent != &hctx->kobj) {
			sysfs_put(dir);
			kobject_put(&hctx->kobj);
		}
		sysfs_put(dir);
	}
}

/*
 * Drops the references that CPUs' kobjects have leaked on a hardware queue,
 * after add_disk() has failed and left no cpuN directories to go by. A hardware
 * queue that is not in sysfs needs only its initial reference.
 */
static inline void compat_release_all_cpus(struct blk_mq_hw_ctx *hctx)
{
	while (!hctx->kobj.state_in_sysfs && kref_read(&hctx->kobj.kref) > 1)
		kobject_put(&hctx->kobj);
}

/* compat_add_unthrottled_disk() is add_disk() with write-back throttling (wbt) turned off. */
PROBE(DISABLE_WBT_FLAG, QUEUE_FLAG_DISABLE_WBT_DEF)
#if defined(RCACHE_LACKS_DISABLE_WBT_FLAG) && defined(CONFIG_BLK_WBT)
/* The kernel exports this function, but declares it in a header that is not installed. */
void wbt_disable_default(struct gendisk *disk);
#endif

static inline int compat_add_unthrottled_disk(struct gendisk *disk)
{
	struct blk_mq_hw_ctx *hctx;
	unsigned long index;
	int status;

#ifndef RCACHE_LACKS_DISABLE_WBT_FLAG
	blk_queue_flag_set(QUEUE_FLAG_DISABLE_WBT_DEF, disk->queue);
#endif
	status = add_disk(disk);
	if (status) {
		queue_for_each_hw_ctx(disk->queue, hctx, index)
			compat_release_all_cpus(hctx);
		return status;
	}
#if defined(RCACHE_LACKS_DISABLE_WBT_FLAG) && defined(CONFIG_BLK_WBT)
	wbt_disable_default(disk);
#endif
	queue_for_each_hw_ctx(disk->queue, hctx, index)
		compat_release_left_cpus(hctx);
	return 0;
}

/*
 * Whether REQ_NOWAIT can be trusted on a device that claims to support it.
 * Before Linux 7.3, md's RAID 1, 10 and 5 make that claim but sleep anyway, and
 * can take a member disk's refusal for a disk error or for success. The device
 * mapper passes their claim on. No symbol marks the fix, so this tests the
 * version; a kernel with a backport only loses some speed.
 */
static inline bool compat_nowait_is_safe(struct block_device *bdev)
{
	const char *name = bdev->bd_disk->disk_name;

	return LINUX_VERSION_CODE >= KERNEL_VERSION(7, 3, 0) || queue_is_mq(bdev_get_queue(bdev)) ||
	       !(str_has_prefix(name, "dm-") || str_has_prefix(name, "md"));
}

/*
 * compat_unmap_limit() points to the limit for zeroing by unmapping, or is NULL
 * if the kernel has no such limit.
 */
PROBE(WZEROES_UNMAP, ((struct queue_limits *)0)->max_hw_wzeroes_unmap_sectors)
static inline unsigned int *compat_unmap_limit(struct queue_limits *limits)
{
#ifdef RCACHE_LACKS_WZEROES_UNMAP
	return NULL;
#else
	return &limits->max_hw_wzeroes_unmap_sectors;
#endif
}

/* The lock that is held while a queue's scheduler changes. */
PROBE(ELEVATOR_LOCK, &((struct request_queue *)0)->elevator_lock)
#ifdef RCACHE_LACKS_ELEVATOR_LOCK
#define compat_elevator_lock(q) (&(q)->sysfs_lock)
#else
#define compat_elevator_lock(q) (&(q)->elevator_lock)
#endif

/*
 * Calls a disk's getgeo(), which takes a gendisk on newer kernels and a
 * block_device on older ones.
 */
#define compat_getgeo(disk, geometry)							\
	(disk)->fops->getgeo(_Generic((disk)->fops->getgeo,				\
		int (*)(struct gendisk *, struct hd_geometry *): (disk),		\
		default: (disk)->part0), geometry)

/*
 * The gendisk that the first argument of getgeo() stands for, whichever of
 * those two types it has.
 */
#define compat_getgeo_disk(argument)							\
	_Generic(((struct block_device_operations *)NULL)->getgeo,			\
		int (*)(struct gendisk *, struct hd_geometry *): (struct gendisk *)(argument), \
		default: ((struct block_device *)(argument))->bd_disk)

#endif
