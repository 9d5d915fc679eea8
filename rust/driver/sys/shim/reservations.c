// SPDX-License-Identifier: GPL-2.0

/* Persistent reservations, and the SCSI commands for them. */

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

/* KeyList in block/pr.rs repeats the layout of struct pr_keys. */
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

/*
 * Prepares a SCSI command as scsi_alloc_request() and its callers do. Calling
 * that function would make rcache depend on the SCSI module.
 */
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
