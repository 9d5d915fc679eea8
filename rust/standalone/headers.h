/* SPDX-License-Identifier: GPL-2.0 */

/* What bindgen reads in a standalone build. */

#include <linux/backing-dev.h>
#include <linux/blk-mq.h>
#include <linux/blkdev.h>
#include <linux/delay.h>
#include <linux/file.h>
#include <linux/hdreg.h>
#include <linux/hrtimer.h>
#include <linux/kthread.h>
#include <linux/major.h>
#include <linux/mm.h>
#include <linux/module.h>
#include <linux/random.h>
#include <linux/shrinker.h>
#include <linux/slab.h>
#include <linux/suspend.h>
#include <linux/uaccess.h>
#include <linux/workqueue.h>

/*
 * bindgen cannot evaluate a macro that contains a cast, but it can evaluate a
 * constant with the same value.
 */
const gfp_t RCACHE_GFP_KERNEL = GFP_KERNEL;
const gfp_t RCACHE_GFP_NOWAIT = GFP_NOWAIT;
const gfp_t RCACHE_GFP_NOWARN = __GFP_NOWARN;
const size_t RCACHE_PAGE_SIZE = PAGE_SIZE;
