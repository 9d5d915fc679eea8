// SPDX-License-Identifier: GPL-2.0

/* A kernel socket that receives uevents. */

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
