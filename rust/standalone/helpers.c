// SPDX-License-Identifier: GPL-2.0

/*
 * The C half of the stand-in for the `kernel` crate: the module's entry and
 * exit, and symbols for those inline functions and macros that the real crate's
 * bindings have. kernel/bindings.rs declares them.
 */

#include <linux/module.h>
#include <linux/sched/signal.h>

#include "../driver/sys/compat.h"

/* The module! macro defines these. */
int rcache_start(void);
void rcache_stop(void);

static int __init rcache_init(void)
{
	return rcache_start();
}
module_init(rcache_init);

static void __exit rcache_exit(void)
{
	rcache_stop();
}
module_exit(rcache_exit);

MODULE_INFO(rcache_build, "standalone");

/*
 * Emits a prototype before each definition, to satisfy -Wmissing-prototypes.
 * The only callers are in Rust, so no header has one.
 */
#define HELPER(declaration) declaration; notrace declaration

HELPER(struct task_struct *rcache_get_current(void))
{
	return current;
}

HELPER(bool rcache_signal_pending(void))
{
	return signal_pending(current);
}

HELPER(void rcache_rcu_read_lock(void))
{
	rcu_read_lock();
}

HELPER(void rcache_rcu_read_unlock(void))
{
	rcu_read_unlock();
}

HELPER(void rcache_mutex_init(struct mutex *lock, const char *name, struct lock_class_key *key))
{
	__mutex_init(lock, name, key);
}

HELPER(void rcache_mutex_lock(struct mutex *lock))
{
	mutex_lock(lock);
}

HELPER(void *rcache_krealloc(void *memory, size_t size, gfp_t gfp))
{
	return krealloc(memory, size, gfp);
}

HELPER(void rcache_kvfree_atomic(const void *memory))
{
	kvfree_atomic(memory);
}

HELPER(struct page *rcache_alloc_pages(gfp_t gfp, unsigned int order))
{
	return alloc_pages(gfp, order);
}

HELPER(void rcache_hrtimer_setup(struct hrtimer *timer,
				 enum hrtimer_restart (*expired)(struct hrtimer *),
				 clockid_t clock, enum hrtimer_mode mode))
{
	hrtimer_setup(timer, expired, clock, mode);
}

HELPER(int rcache_bdev_rw_virt(struct block_device *bdev, sector_t sector, void *data,
			       size_t length, enum req_op op))
{
	return bdev_rw_virt(bdev, sector, data, length, op);
}

HELPER(void rcache_printk(int level, const char *text, int length))
{
	printk(KERN_SOH "%d" KBUILD_MODNAME ": %.*s", level, length, text);
}

HELPER(void rcache_bug(void))
{
	BUG();
}
