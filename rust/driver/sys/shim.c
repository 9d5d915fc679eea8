// SPDX-License-Identifier: GPL-2.0

/*
 * The kernel's inline functions and macros, as symbols that Rust can link to.
 * shim.rs declares them. Nothing here decides anything.
 */

#include <linux/blk-cgroup.h>
#include <linux/blk-integrity.h>
#include <linux/blk-mq.h>
#include <linux/blkdev.h>
#include <linux/hdreg.h>
#include <linux/highmem.h>
#include <linux/ioprio.h>
#include <linux/major.h>
#include <linux/memcontrol.h>
#include <linux/mm.h>
#include <linux/part_stat.h>
#include <linux/pr.h>
#include <linux/sched/mm.h>
#include <linux/sched/task_stack.h>
#include <linux/slab.h>
#include <linux/suspend.h>
#include <linux/swap.h>
#include <linux/workqueue.h>
#include <net/sock.h>
#include <scsi/scsi_cmnd.h>

#include "compat.h"

#ifdef CONFIG_PREEMPT_RT
#error "rcache takes spinlocks with preemption off, which PREEMPT_RT forbids"
#endif
#if defined(CONFIG_HIGHMEM) || !defined(CONFIG_64BIT)
#error "rcache needs a 64-bit kernel, with every page mapped"
#endif
#if PAGE_SIZE != 4096
#error "rcache needs 4 KiB pages"
#endif

/* The only callers are in Rust, so there are no prototypes. */
__diag_push();
__diag_ignore_all("-Wmissing-prototypes", "declared in shim.rs");
__diag_ignore_all("-Wmissing-declarations", "declared in shim.rs");

const unsigned int RCACHE_SHRINKER_NUMA_AWARE = SHRINKER_NUMA_AWARE;
const gfp_t RCACHE_GFP_NOIO_NORETRY = GFP_NOIO | __GFP_NORETRY;
const gfp_t RCACHE_GFP_NOMEMALLOC = __GFP_NOMEMALLOC;
const gfp_t RCACHE_GFP_RETRY_MAYFAIL = __GFP_RETRY_MAYFAIL;
const gfp_t RCACHE_GFP_HUGETLB = __GFP_RETRY_MAYFAIL | __GFP_COMP | __GFP_HIGHMEM;
const unsigned long RCACHE_THREAD_SIZE = THREAD_SIZE;
const u16 RCACHE_IOPRIO_NORMAL = IOPRIO_CLASS_BE << IOPRIO_CLASS_SHIFT | IOPRIO_NORM;
const u16 RCACHE_IOPRIO_IDLE = IOPRIO_CLASS_IDLE << IOPRIO_CLASS_SHIFT;
const blk_status_t RCACHE_STS_AGAIN = BLK_STS_AGAIN;
const blk_status_t RCACHE_STS_NOTSUPP = BLK_STS_NOTSUPP;
const blk_mode_t RCACHE_OPEN_READ = BLK_OPEN_READ;
const blk_mode_t RCACHE_OPEN_WRITE = BLK_OPEN_WRITE | BLK_OPEN_RESTRICT_WRITES;
const blk_features_t RCACHE_FEAT_VOLATILE_CACHE = BLK_FEAT_WRITE_CACHE | BLK_FEAT_FUA;
const blk_features_t RCACHE_FEAT_STABLE_WRITES = BLK_FEAT_STABLE_WRITES;
const blk_features_t RCACHE_FEAT_ATOMIC_WRITES = BLK_FEAT_ATOMIC_WRITES;
const blk_features_t RCACHE_FEAT_PARITY = BLK_FEAT_RAID_PARTIAL_STRIPES_EXPENSIVE;
const blk_features_t RCACHE_FEAT_MEDIUM = BLK_FEAT_ROTATIONAL |
					  BLK_FEAT_RAID_PARTIAL_STRIPES_EXPENSIVE;

/* Scheduling */

notrace unsigned int rcache_section_enter(void)
{
	local_bh_disable();
	return smp_processor_id();
}

notrace void rcache_section_leave(void)
{
	local_bh_enable();
}

#ifdef CONFIG_X86_64
notrace bool rcache_crc_is_serial(void)
{
	return cpu_feature_enabled(X86_FEATURE_XMM4_2) &&
	       !cpu_feature_enabled(X86_FEATURE_PCLMULQDQ);
}
#endif

notrace bool rcache_irqs_off(void)
{
	return in_hardirq() || irqs_disabled();
}

notrace unsigned int rcache_raw_cpu(void)
{
	return raw_smp_processor_id();
}

notrace void rcache_spin_lock_bh(spinlock_t *lock)
{
	spin_lock_bh(lock);
}

notrace void rcache_spin_unlock_bh(spinlock_t *lock)
{
	spin_unlock_bh(lock);
}

notrace unsigned long rcache_spin_lock_irqsave(spinlock_t *lock)
{
	unsigned long flags;

	spin_lock_irqsave(lock, flags);
	return flags;
}

notrace void rcache_spin_unlock_irqrestore(spinlock_t *lock, unsigned long flags)
{
	spin_unlock_irqrestore(lock, flags);
}

notrace unsigned long rcache_stack_left(void)
{
	return (unsigned long)__builtin_frame_address(0) - (unsigned long)task_stack_page(current);
}

unsigned int rcache_nr_cpu_ids(void)
{
	return nr_cpu_ids;
}

void rcache_cond_resched(void)
{
	cond_resched();
}

void rcache_set_current_state(unsigned int state)
{
	set_current_state(state);
}

void rcache_get_task_struct(struct task_struct *task)
{
	get_task_struct(task);
}

struct workqueue_struct *rcache_alloc_workqueue(const char *name, unsigned int flags,
						int max_active)
{
	return alloc_workqueue("%s", compat_workqueue_flags(flags), max_active, name);
}

void rcache_init_work(struct work_struct *work, work_func_t func)
{
	INIT_WORK(work, func);
}

/* Lockdep tells work items apart by where they are initialised. */
void rcache_init_bh_work(struct work_struct *work, work_func_t func)
{
	INIT_WORK(work, func);
}

void rcache_init_send_work(struct work_struct *work, work_func_t func)
{
	INIT_WORK(work, func);
}

void rcache_init_deferrable_work(struct delayed_work *work, work_func_t func)
{
	INIT_DEFERRABLE_WORK(work, func);
}

void rcache_spin_lock_init(spinlock_t *lock)
{
	spin_lock_init(lock);
}

/* Lockdep tells locks apart by where they are initialised, and hard interrupts take this kind. */
void rcache_irq_lock_init(spinlock_t *lock)
{
	spin_lock_init(lock);
}

void rcache_lockdep_set_subclass(struct mutex *lock, unsigned int subclass)
{
	lockdep_set_subclass(lock, subclass);
}

void rcache_lockdep_register_key(struct lock_class_key *key)
{
	lockdep_register_key(key);
}

void rcache_lockdep_unregister_key(struct lock_class_key *key)
{
	lockdep_unregister_key(key);
}

void rcache_lockdep_set_queue_classes(struct request_queue *q, struct lock_class_key keys[3])
{
	lockdep_set_class(q->tag_set->srcu, &keys[0]);
	lockdep_set_class(compat_elevator_lock(q), &keys[1]);
	lockdep_set_class(&q->rq_qos_mutex, &keys[2]);
}

void rcache_synchronize_rcu_tasks(void)
{
	synchronize_rcu_tasks();
}

/* Power management */

int rcache_register_pm_notifier(struct notifier_block *block)
{
	return register_pm_notifier(block);
}

int rcache_unregister_pm_notifier(struct notifier_block *block)
{
	return unregister_pm_notifier(block);
}

int rcache_notifier_from_errno(int err)
{
	return notifier_from_errno(err);
}

/* Memory */

notrace unsigned int rcache_memalloc_noio_save(void)
{
	return memalloc_noio_save();
}

notrace void rcache_memalloc_noio_restore(unsigned int flags)
{
	memalloc_noio_restore(flags);
}

void *rcache_kvmalloc(size_t size, gfp_t gfp)
{
	return kvmalloc(size, gfp);
}

struct kmem_cache *rcache_kmem_cache_create(const char *name, unsigned int size,
					    unsigned int align)
{
	return kmem_cache_create(name, size, align, 0, NULL);
}

void *rcache_kmem_cache_alloc(struct kmem_cache *cache, gfp_t gfp)
{
	return kmem_cache_alloc(cache, gfp);
}

void *rcache_page_address(const struct page *page)
{
	return page_address(page);
}

struct page *rcache_zero_page(void)
{
	return ZERO_PAGE(0);
}

/* These take any number, and one that is not that of a node or a CPU does no harm. */

static bool is_node(unsigned int node)
{
	return node < nr_node_ids && node_online(node);
}

unsigned int rcache_nr_node_ids(void)
{
	return nr_node_ids;
}

unsigned int rcache_node_near(unsigned int cpu)
{
	int node = cpu < nr_cpu_ids && cpu_possible(cpu) ? cpu_to_mem(cpu) : NUMA_NO_NODE;

	return is_node(node) ? node : first_online_node;
}

struct page *rcache_alloc_page_on(unsigned int node, gfp_t flags)
{
	return alloc_pages_node(is_node(node) ? node : NUMA_NO_NODE, flags, 0);
}

void rcache_count_reclaimable(unsigned int node, long change)
{
	if (is_node(node))
		mod_node_page_state(NODE_DATA(node), NR_KERNEL_MISC_RECLAIMABLE, change);
}

struct rcache_zone_counts {
	unsigned long managed, high_watermark, free, free_cma, file, write_pending;
	bool is_movable;
};

bool rcache_zone_counts(unsigned int node, unsigned int index, struct rcache_zone_counts *counts)
{
	struct zone *zone;

	if (!is_node(node) || index > ZONE_MOVABLE)
		return false;
	zone = &NODE_DATA(node)->node_zones[index];
	*counts = (struct rcache_zone_counts) {
		.managed = zone_managed_pages(zone),
		.high_watermark = high_wmark_pages(zone),
		.free = zone_page_state(zone, NR_FREE_PAGES),
		.free_cma = zone_page_state(zone, NR_FREE_CMA_PAGES),
		.file = zone_page_state(zone, NR_ZONE_INACTIVE_FILE) +
			zone_page_state(zone, NR_ZONE_ACTIVE_FILE),
		.write_pending = zone_page_state(zone, NR_ZONE_WRITE_PENDING),
		.is_movable = index == ZONE_MOVABLE,
	};
	return true;
}

unsigned int rcache_gfp_zone(gfp_t flags)
{
	return gfp_zone(flags);
}

int rcache_page_to_nid(const struct page *page)
{
	return page_to_nid(page);
}

unsigned long rcache_page_to_pfn(const struct page *page)
{
	return page_to_pfn(page);
}

struct page *rcache_pfn_to_page(unsigned long number)
{
	return pfn_to_page(number);
}

/* The pages of files that were read again after their eviction. */
unsigned long rcache_file_refaults(void)
{
	return global_node_page_state(WORKINGSET_REFAULT_FILE);
}

/*
 * Those of them that were part of a working set when they were evicted. The count of activated
 * ones will not do: the multi-generational LRU of 6.12 has all of a repeated stream in it.
 */
unsigned long rcache_working_set_refaults(void)
{
	return global_node_page_state(WORKINGSET_RESTORE_FILE);
}

/* Direct I/O brings anonymous, shared or huge pages, or pins those of a file. */
notrace bool rcache_in_page_cache(struct page *page)
{
	struct folio *folio = page_folio(page);

	return !folio_test_swapbacked(folio) && folio_mapping(folio) &&
	       !folio_test_hugetlb(folio) && !folio_maybe_dma_pinned(folio);
}

/* Whether the page's memory cgroup, or one above it, has at most limit >> shift left. */
bool rcache_memcg_near_limit(struct page *page, unsigned int shift)
{
	bool near = false;
#ifdef CONFIG_MEMCG
	struct mem_cgroup *memcg;

	rcu_read_lock();
	for (memcg = folio_memcg(page_folio(page)); memcg && !near; memcg = parent_mem_cgroup(memcg)) {
		unsigned long limit = min(READ_ONCE(memcg->memory.high), READ_ONCE(memcg->memory.max));

		near = page_counter_read(&memcg->memory) >= limit - (limit >> shift);
	}
	rcu_read_unlock();
#endif
	return near;
}

bool rcache_is_reclaiming(void)
{
	return current->reclaim_state;
}

unsigned long rcache_totalram_pages(void)
{
	return totalram_pages();
}

void rcache_account_reclaimed_pages(unsigned long pages)
{
	mm_account_reclaimed_pages(pages);
}

/* The block layer */

notrace bool rcache_add_to_batch(struct request *rq, struct io_comp_batch *batch)
{
	return blk_mq_add_to_batch(rq, batch, false, blk_mq_end_request_batch);
}

/* The scheduler follows current->plug for as long as PF_BLOCK_TS is set. */
notrace void rcache_set_plug_aside(void)
{
	current->plug->cur_ktime = 0;
	current->flags &= ~PF_BLOCK_TS;
	barrier();
	current->plug = NULL;
}

/*
 * NBD claims it as every blk-mq driver does, but sleeps until its socket takes the command.
 * Protection information is allocated from a pool, whatever the bio's flags.
 */
notrace bool rcache_bdev_nowait(struct block_device *bdev)
{
	return bdev_nowait(bdev) && bdev->bd_disk->major != NBD_MAJOR &&
	       !bdev_get_integrity(bdev) && compat_nowait_is_safe(bdev);
}

/* A bio without an owner is the root cgroup's, whichever task sends it. */
notrace void rcache_bio_set_dev(struct bio *bio, struct block_device *bdev, struct bio *owner)
{
	bio->bi_bdev = bdev;
	if (owner)
		bio_clone_blkg_association(bio, owner);
	else
		bio_associate_blkg_from_css(bio, NULL);
}

const void *rcache_bio_cgroup(struct bio *bio)
{
	return bio_blkcg_css(bio);
}

notrace bool rcache_bio_in_cgroup(struct bio *bio)
{
	struct cgroup_subsys_state *css = bio_blkcg_css(bio);

	return css && css != blkcg_root_css;
}

notrace bool rcache_has_cgroup_policy(struct request_queue *q)
{
#ifdef CONFIG_BLK_CGROUP
	return !bitmap_empty(q->blkcg_pols, BLKCG_MAX_POLS);
#else
	return false;
#endif
}

notrace bool rcache_has_throttle(struct block_device *bdev)
{
#ifdef CONFIG_BLK_DEV_THROTTLING
	return READ_ONCE(bdev_get_queue(bdev)->td);
#else
	return false;
#endif
}

notrace int rcache_task_ioprio(void)
{
	return current->io_context ? current->io_context->ioprio : IOPRIO_DEFAULT;
}

void rcache_flush_dcache(struct bio *bio)
{
	struct bvec_iter iter;
	struct bio_vec bvec;

	for_each_bio(bio)
		bio_for_each_segment(bvec, bio, iter)
			flush_dcache_page(bvec.bv_page);
}

bool rcache_bdev_read_only(struct block_device *bdev)
{
	return bdev_read_only(bdev);
}

bool rcache_bdev_is_zoned(struct block_device *bdev)
{
	return bdev_is_zoned(bdev);
}

bool rcache_bdev_write_cache(struct block_device *bdev)
{
	return bdev_write_cache(bdev);
}

bool rcache_bdev_stable_writes(struct block_device *bdev)
{
	return bdev_stable_writes(bdev);
}

struct block_device *rcache_find_part(struct gendisk *disk, unsigned long *index)
{
	return xa_find(&disk->part_tbl, index, ULONG_MAX, XA_PRESENT);
}

int rcache_getgeo(struct gendisk *disk, struct hd_geometry *geo)
{
	return disk->fops->getgeo ? compat_getgeo(disk, geo) : -ENOTTY;
}

struct gendisk *rcache_getgeo_disk(void *argument)
{
	return compat_getgeo_disk(argument);
}

unsigned int *rcache_unmap_limit(struct queue_limits *limits)
{
	return compat_unmap_limit(limits);
}

int rcache_add_unthrottled_disk(struct gendisk *disk)
{
	return compat_add_unthrottled_disk(disk);
}

int rcache_link_disk_holder(struct block_device *bdev, struct gendisk *disk)
{
	return bd_link_disk_holder(bdev, disk);
}

void rcache_unlink_disk_holder(struct block_device *bdev, struct gendisk *disk)
{
	bd_unlink_disk_holder(bdev, disk);
}

/*
 * This leaves BLK_FEAT_WRITE_CACHE alone, so devices that stack on the queue
 * go on sending their flushes. Requests in flight take either value.
 * It fails rather than wait for the lock, whose holder may be waiting for writes.
 */
bool rcache_drop_flushes(struct request_queue *q, bool drop)
{
	blk_flags_t flags;

	if (blk_queue_write_cache(q) != drop)
		return true;
	if (!mutex_trylock(&q->limits_lock))
		return false;
	flags = q->limits.flags & ~BLK_FLAG_WRITE_CACHE_DISABLED;
	WRITE_ONCE(q->limits.flags, drop ? flags | BLK_FLAG_WRITE_CACHE_DISABLED : flags);
	mutex_unlock(&q->limits_lock);
	return true;
}

/*
 * Whether the block layer is dropping FUA, or may hold a bio back after it has
 * done so: in a scheduler, under a cgroup's limit, or for want of a tag.
 */
bool rcache_may_have_stragglers(struct request_queue *q)
{
	struct blk_mq_tag_set *set = q->tag_set;

	if (!blk_queue_write_cache(q) || READ_ONCE(q->elevator))
		return true;
#ifdef CONFIG_BLK_DEV_THROTTLING
	if (READ_ONCE(q->td))
		return true;
#endif
	for (unsigned int i = 0; i < set->nr_hw_queues; i++)
		if (set->tags[i] && atomic_read(&set->tags[i]->bitmap_tags.ws_active))
			return true;
	return false;
}

/* As the device mapper does when a table changes. It does not wait for the lock either. */
void rcache_set_block_size(struct request_queue *q, unsigned int bytes)
{
	if (queue_logical_block_size(q) == bytes || !mutex_trylock(&q->limits_lock))
		return;
	WRITE_ONCE(q->limits.io_min, max(q->limits.io_min, bytes));
	WRITE_ONCE(q->limits.physical_block_size, max(q->limits.physical_block_size, bytes));
	WRITE_ONCE(q->limits.logical_block_size, bytes);
	mutex_unlock(&q->limits_lock);
}

unsigned long rcache_changed_sectors(struct block_device *bdev)
{
	return part_stat_read(bdev, sectors[STAT_WRITE]) + part_stat_read(bdev, sectors[STAT_DISCARD]);
}

void rcache_need_partition_scan(struct gendisk *disk)
{
	set_bit(GD_NEED_PART_SCAN, &disk->state);
}

/* Uevents */

struct socket *rcache_listen_to_uevents(void (*ready)(struct sock *), void *data)
{
	struct sockaddr_nl address = { .nl_family = AF_NETLINK, .nl_groups = 1 };
	struct socket *socket;

	if (sock_create_kern(&init_net, AF_NETLINK, SOCK_RAW, NETLINK_KOBJECT_UEVENT, &socket))
		return NULL;
	socket->sk->sk_user_data = data;
	socket->sk->sk_data_ready = ready;
	if (!kernel_bind(socket, (void *)&address, sizeof(address)))
		return socket;
	sock_release(socket);
	return NULL;
}

void *rcache_drain_socket(struct sock *sk)
{
	skb_queue_purge(&sk->sk_receive_queue);
	return sk->sk_user_data;
}

void rcache_close_socket(struct socket *socket)
{
	sock_release(socket);
}

/* Persistent reservations */

#define PR_CALL(bdev, op, ...) ({					\
	const struct pr_ops *ops = (bdev)->bd_disk->fops->pr_ops;	\
									\
	ops && ops->op ? ops->op(bdev, __VA_ARGS__) : -EOPNOTSUPP;	\
})

int rcache_pr_register(struct block_device *bdev, u64 old, u64 new, u32 flags)
{
	return PR_CALL(bdev, pr_register, old, new, flags);
}

int rcache_pr_reserve(struct block_device *bdev, u64 key, u32 type)
{
	return PR_CALL(bdev, pr_reserve, key, type, 0);
}

int rcache_pr_release(struct block_device *bdev, u64 key, u32 type)
{
	return PR_CALL(bdev, pr_release, key, type);
}

int rcache_pr_preempt(struct block_device *bdev, u64 key, u64 victim, u32 type, bool abort)
{
	return PR_CALL(bdev, pr_preempt, key, victim, type, abort);
}

/* reservation.rs declares this structure again. */
static_assert(offsetof(struct pr_keys, num_keys) == 4 && offsetof(struct pr_keys, keys) == 8);

int rcache_pr_read_keys(struct block_device *bdev, struct pr_keys *keys)
{
	return PR_CALL(bdev, pr_read_keys, keys);
}

int rcache_pr_read_reservation(struct block_device *bdev, u64 *key, u32 *type)
{
	struct pr_held_reservation held = {};
	int ret = PR_CALL(bdev, pr_read_reservation, &held);

	*key = held.key;
	*type = held.type;
	return ret;
}

bool rcache_bdev_quiesced(struct block_device *bdev)
{
	return blk_queue_quiesced(bdev_get_queue(bdev));
}

/* As scsi_alloc_request() and its callers. Calling it would make this module depend on SCSI's. */
void rcache_scsi_init_request(struct request *rq, const u8 *cdb, u16 length)
{
	struct scsi_cmnd *cmd = blk_mq_rq_to_pdu(rq);

	memset(cmd->cmnd, 0, sizeof(cmd->cmnd));
	memcpy(cmd->cmnd, cdb, length);
	cmd->cmd_len = length;
	cmd->sense_len = 0;
	init_rcu_head(&cmd->rcu);
	cmd->jiffies_at_alloc = jiffies;
	cmd->retries = 0;
	cmd->allowed = 0;
	cmd->result = 0;
	rq->rq_flags |= RQF_QUIET;
}

int rcache_scsi_result(struct request *rq, u8 *sense, size_t length)
{
	struct scsi_cmnd *cmd = blk_mq_rq_to_pdu(rq);

	memcpy(sense, cmd->sense_buffer, length);
	return cmd->result;
}

__diag_pop();
