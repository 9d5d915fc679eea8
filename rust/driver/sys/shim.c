// SPDX-License-Identifier: GPL-2.0

/*
 * The driver's C code, which shim.rs declares for Rust. Most of it turns the
 * kernel's inline functions, macros and constants into symbols that Rust can
 * link to. The rest is short helpers that use fields or configuration options
 * which the Rust bindings lack. This file has the constants and the checks of
 * the kernel's configuration. The functions are in shim/, by subject, and are
 * included below.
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

/* The only callers are in Rust, so turn off the warnings about missing prototypes. */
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

#include "shim/scheduling.c"
#include "shim/power.c"
#include "shim/memory.c"
#include "shim/block.c"
#include "shim/uevents.c"
#include "shim/reservations.c"

__diag_pop();
