// SPDX-License-Identifier: GPL-2.0

/* Bios, queues and disks. */

notrace bool rcache_add_to_batch(struct request *rq, struct io_comp_batch *batch)
{
	return blk_mq_add_to_batch(rq, batch, false, blk_mq_end_request_batch);
}

/*
 * Clears current->plug. PF_BLOCK_TS is cleared first, because the scheduler
 * dereferences current->plug for as long as that flag is set.
 */
notrace void rcache_set_plug_aside(void)
{
	current->plug->cur_ktime = 0;
	current->flags &= ~PF_BLOCK_TS;
	barrier();
	current->plug = NULL;
}

/*
 * Whether a bio with REQ_NOWAIT really never sleeps on this device. NBD claims
 * that, as every blk-mq driver does, but sleeps until its socket takes the
 * command. A device with integrity metadata allocates that from a mempool,
 * whatever the bio's flags.
 */
notrace bool rcache_bdev_nowait(struct block_device *bdev)
{
	return bdev_nowait(bdev) && bdev->bd_disk->major != NBD_MAJOR &&
	       !bdev_get_integrity(bdev) && compat_nowait_is_safe(bdev);
}

/*
 * Sets a bio's device, and gives it the cgroup of the bio "owner". Without an
 * owner the bio belongs to the root cgroup, whichever task submits it.
 */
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
 * Makes the block layer drop FLUSH and FUA for this queue, or pass them on
 * again, as a write to queue/write_cache does. BLK_FEAT_WRITE_CACHE stays set,
 * so devices that stack on the queue go on sending their flushes. A request in
 * flight may see either setting. Returns false instead of waiting for
 * limits_lock, whose holder may be waiting for writes.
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
 * Changes the block size of a live queue, as the device mapper does when a
 * table changes. Does nothing if limits_lock is taken, because its holder may
 * be waiting for writes; the next periodic check tries again.
 */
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
