#define _GNU_SOURCE
#include "shim.h"

#include <stdio.h>

#include <rte_errno.h>
#include <rte_flow.h>
#include <rte_ip.h>
#include <rte_log.h>
#include <rte_thash.h>

uint16_t kedge_rx_burst(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t count)
{
	return rte_eth_rx_burst(port, queue, mbufs, count);
}

uint16_t kedge_tx_burst(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t count)
{
	return rte_eth_tx_burst(port, queue, mbufs, count);
}

struct rte_mbuf *kedge_mbuf_alloc(struct rte_mempool *pool)
{
	return rte_pktmbuf_alloc(pool);
}

void kedge_mbuf_free(struct rte_mbuf *mbuf)
{
	rte_pktmbuf_free(mbuf);
}

void kedge_mbuf_offload_udp6(struct rte_mbuf *mbuf, uint16_t ip_offset)
{
	mbuf->l2_len = ip_offset;
	mbuf->l3_len = sizeof(struct rte_ipv6_hdr);
	mbuf->ol_flags |= RTE_MBUF_F_TX_IPV6 | RTE_MBUF_F_TX_UDP_CKSUM;
}

uint64_t kedge_cycles(void)
{
	return rte_rdtsc();
}

int kedge_errno(void)
{
	return rte_errno;
}

int kedge_find_port(const char *name, uint16_t *port)
{
	struct rte_dev_iterator iterator;

	if (rte_eth_dev_get_port_by_name(name, port) == 0)
		return 0;
	/* Some drivers name a port differently from its device. */
	RTE_ETH_FOREACH_MATCHING_DEV(*port, name, &iterator) {
		rte_eth_iterator_cleanup(&iterator);
		return 0;
	}
	return -ENODEV;
}

int kedge_link(uint16_t port, bool *up, uint32_t *megabits)
{
	struct rte_eth_link link = {0};
	int result = rte_eth_link_get_nowait(port, &link);

	*up = link.link_status == RTE_ETH_LINK_UP;
	*megabits = link.link_speed;
	return result;
}

uint32_t kedge_softrss(const uint32_t *input, uint32_t words, const uint32_t *key)
{
	return rte_softrss((uint32_t *)input, words, (const uint8_t *)key);
}

static bool try_rss_rule(uint16_t port, const struct kedge_rss_rule *rule, uint64_t types)
{
	struct rte_flow_attr ingress = {.ingress = 1};
	const enum rte_flow_item_type ip = rule->v6 ? RTE_FLOW_ITEM_TYPE_IPV6 : RTE_FLOW_ITEM_TYPE_IPV4;
	struct rte_flow_item tunnelled[] = {
		{.type = RTE_FLOW_ITEM_TYPE_ETH},
		{.type = rule->outer_v6 ? RTE_FLOW_ITEM_TYPE_IPV6 : RTE_FLOW_ITEM_TYPE_IPV4},
		{.type = RTE_FLOW_ITEM_TYPE_UDP},
		{.type = RTE_FLOW_ITEM_TYPE_GTPU},
		{.type = rule->container ? RTE_FLOW_ITEM_TYPE_GTP_PSC : RTE_FLOW_ITEM_TYPE_VOID},
		{.type = ip},
		{.type = RTE_FLOW_ITEM_TYPE_END},
	};
	const struct rte_flow_item plain[] = {
		{.type = RTE_FLOW_ITEM_TYPE_ETH},
		{.type = ip},
		{.type = rule->tcp ? RTE_FLOW_ITEM_TYPE_TCP : RTE_FLOW_ITEM_TYPE_UDP},
		{.type = RTE_FLOW_ITEM_TYPE_END},
	};
	const struct rte_flow_item *pattern = rule->in_gtpu ? tunnelled : plain;
	struct rte_flow_action_rss rss = {.types = types};
	const struct rte_flow_action actions[] = {
		{.type = RTE_FLOW_ACTION_TYPE_RSS, .conf = &rss},
		{.type = RTE_FLOW_ACTION_TYPE_END},
	};
	struct rte_flow_error error;
	uint16_t all[RTE_MAX_QUEUES_PER_PORT];

	/* Intel's drivers hash the pattern's innermost header with the port's key and table. They
	 * take no level, priority, key or queues. */
	if (rte_flow_create(port, &ingress, pattern, actions, &error))
		return true;
	/* NVIDIA's want all of these, and know the tunnel as GTP. */
	tunnelled[3].type = RTE_FLOW_ITEM_TYPE_GTP;
	ingress.priority = rule->in_gtpu ? 0 : 1;
	rss.level = rule->in_gtpu ? 2 : 0;
	rss.key = rule->key;
	rss.key_len = rule->key_length;
	rss.queue = all;
	for (; rss.queue_num < RTE_MIN(rule->queues, RTE_DIM(all)); rss.queue_num++)
		all[rss.queue_num] = rss.queue_num;
	return rte_flow_create(port, &ingress, pattern, actions, &error) != NULL;
}

int kedge_add_rss_rule(uint16_t port, const struct kedge_rss_rule *rule)
{
	const uint64_t both = rule->v6 ? RTE_ETH_RSS_IPV6 : RTE_ETH_RSS_IPV4;
	const uint64_t one = both | (rule->by_source ? RTE_ETH_RSS_L3_SRC_ONLY : RTE_ETH_RSS_L3_DST_ONLY);

	/* A UE chooses the low half of its IPv6 addresses, so the prefix is the better input. Inside
	 * a tunnel, even both addresses are better than the outer header. */
	if ((rule->v6 && try_rss_rule(port, rule, one | RTE_ETH_RSS_L3_PRE64)) ||
	    try_rss_rule(port, rule, one) || (rule->in_gtpu && try_rss_rule(port, rule, both)))
		return 0;
	return -ENOTSUP;
}

static ssize_t write_log(void *sink, const char *text, size_t length)
{
	((kedge_log_sink)sink)(text, length, rte_log_cur_msg_loglevel() <= (int)RTE_LOG_WARNING);
	return length;
}

int kedge_log_to(kedge_log_sink sink)
{
	FILE *stream = fopencookie((void *)sink, "w", (cookie_io_functions_t){.write = write_log});

	return stream ? rte_openlog_stream(stream) : -errno;
}
