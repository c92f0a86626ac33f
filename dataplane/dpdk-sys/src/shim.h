/* What bindgen cannot take from DPDK's headers: inline functions, macros, and fields whose
 * nesting differs between releases. */

#include <stdbool.h>
#include <stddef.h>

#include <rte_cycles.h>
#include <rte_dev.h>
#include <rte_eal.h>
#include <rte_ethdev.h>
#include <rte_lcore.h>
#include <rte_mbuf.h>

/* Later releases wrap these fields in anonymous unions, so Rust reaches them by offset. */
#define FIELD(name, field, type) \
	static const size_t KEDGE_MBUF_##name = offsetof(struct rte_mbuf, field); \
	_Static_assert(sizeof(((struct rte_mbuf *)0)->field) == sizeof(type), #field)

FIELD(BUF_ADDR, buf_addr, void *);
FIELD(BUF_LEN, buf_len, uint16_t);
FIELD(DATA_OFF, data_off, uint16_t);
FIELD(DATA_LEN, data_len, uint16_t);
FIELD(PKT_LEN, pkt_len, uint32_t);
FIELD(NB_SEGS, nb_segs, uint16_t);
FIELD(OL_FLAGS, ol_flags, uint64_t);
FIELD(USER_TAG, hash.usr, uint32_t);

#define CONSTANT(type, name) static const type KEDGE_##name = RTE_##name

CONSTANT(uint16_t, PKTMBUF_HEADROOM);
CONSTANT(uint32_t, MEMPOOL_CACHE_MAX_SIZE);
CONSTANT(uint64_t, MBUF_F_RX_IP_CKSUM_MASK);
CONSTANT(uint64_t, MBUF_F_RX_IP_CKSUM_GOOD);
CONSTANT(uint64_t, MBUF_F_RX_IP_CKSUM_BAD);
CONSTANT(uint64_t, MBUF_F_RX_L4_CKSUM_MASK);
CONSTANT(uint64_t, MBUF_F_RX_L4_CKSUM_GOOD);
CONSTANT(uint64_t, MBUF_F_RX_L4_CKSUM_BAD);
CONSTANT(uint64_t, ETH_RX_OFFLOAD_IPV4_CKSUM);
CONSTANT(uint64_t, ETH_RX_OFFLOAD_UDP_CKSUM);
CONSTANT(uint64_t, ETH_TX_OFFLOAD_UDP_CKSUM);
CONSTANT(uint64_t, ETH_RSS_IP);
CONSTANT(uint64_t, ETH_RSS_UDP);
CONSTANT(uint64_t, ETH_RSS_TCP);
CONSTANT(uint64_t, ETH_RSS_GTPU);
CONSTANT(uint32_t, ETH_SPEED_NUM_UNKNOWN);

FIELD(PACKET_TYPE, packet_type, uint32_t);
CONSTANT(uint32_t, PTYPE_TUNNEL_MASK);

uint16_t kedge_rx_burst(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t count);
uint16_t kedge_tx_burst(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t count);
struct rte_mbuf *kedge_mbuf_alloc(struct rte_mempool *pool);
void kedge_mbuf_free(struct rte_mbuf *mbuf);
void kedge_mbuf_offload_udp6(struct rte_mbuf *mbuf, uint16_t ip_offset);
uint64_t kedge_cycles(void);
int kedge_errno(void);
uint32_t kedge_softrss(const uint32_t *input, uint32_t words, const uint32_t *key);

/* A flow rule that hashes one address of the user's IP packet. */
struct kedge_rss_rule {
	/* The packet is in a GTP-U tunnel, which may run over IPv6 and have a PDU session container. */
	bool in_gtpu, outer_v6, container;
	/* A packet outside a tunnel is TCP, or else UDP. */
	bool tcp;
	bool v6, by_source;
	uint16_t queues;
	const uint8_t *key;
	uint32_t key_length;
};

/* These return zero or a negative errno. */
int kedge_find_port(const char *name, uint16_t *port);
int kedge_add_rss_rule(uint16_t port, const struct kedge_rss_rule *rule);
int kedge_link(uint16_t port, bool *up, uint32_t *megabits);

/* Sends DPDK's log to `sink`, which any thread may call. */
typedef void (*kedge_log_sink)(const char *text, size_t length, bool is_complaint);
int kedge_log_to(kedge_log_sink sink);
