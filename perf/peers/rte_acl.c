/*
 * DPDK's rte_acl as the classifier benchmark's peer.
 *
 * Standard input, as 32-bit words in the host's order: the numbers of rules and of packets, the
 * burst size and the passes in a timing; each rule as five pairs of first and last value; each
 * packet as five values. The fields are protocol, source, destination and the two ports.
 *
 * Standard output: for each packet its first rule's position plus one, or zero. Then, for each
 * further word of input, the nanoseconds that one timing took, in 64 bits.
 */

#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

#include <rte_acl.h>
#include <rte_byteorder.h>
#include <rte_eal.h>

#define FIELDS 5

struct packet {
	uint8_t protocol;
	uint32_t source, destination;
	uint16_t source_port, destination_port;
};

RTE_ACL_RULE_DEF(rule, FIELDS);

#define FIELD(kind, field, input, member)                                                        \
	{                                                                                        \
		RTE_ACL_FIELD_TYPE_##kind, sizeof(((struct packet *)0)->member), field, input,   \
			offsetof(struct packet, member)                                          \
	}

static uint32_t packet_count, burst, passes, *found;
static const uint8_t **packets;

static void require(int condition, const char *what)
{
	if (!condition) {
		fprintf(stderr, "rte_acl peer: cannot %s\n", what);
		exit(1);
	}
}

static uint32_t word(void)
{
	uint32_t value;
	require(fread(&value, sizeof(value), 1, stdin) == 1, "read its input");
	return value;
}

static struct rule *read_rules(uint32_t count)
{
	struct rule *rules = calloc(count, sizeof(*rules));
	require(rules != NULL, "allocate");
	for (uint32_t at = 0; at < count; at++) {
		rules[at].data.category_mask = 1;
		rules[at].data.priority = count - at;
		rules[at].data.userdata = at + 1;
		for (int index = 0; index < FIELDS; index++) {
			struct rte_acl_field *field = &rules[at].field[index];
			uint32_t first = word(), last = word();
			if (index == 0) {
				field->value.u8 = first;
				field->mask_range.u8 = ~(first ^ last);
			} else if (index < 3) {
				field->value.u32 = first;
				field->mask_range.u32 = 32 - __builtin_popcount(first ^ last);
			} else {
				field->value.u16 = first;
				field->mask_range.u16 = last;
			}
		}
	}
	return rules;
}

static void read_packets(void)
{
	struct packet *all = calloc(packet_count, sizeof(*all));
	packets = calloc(packet_count, sizeof(*packets));
	found = calloc(packet_count, sizeof(*found));
	require(all && packets && found, "allocate");
	for (uint32_t at = 0; at < packet_count; at++) {
		all[at].protocol = word();
		all[at].source = rte_cpu_to_be_32(word());
		all[at].destination = rte_cpu_to_be_32(word());
		all[at].source_port = rte_cpu_to_be_16(word());
		all[at].destination_port = rte_cpu_to_be_16(word());
		packets[at] = (const uint8_t *)&all[at];
	}
}

static struct rte_acl_ctx *build(const char *name, struct rule *rules, uint32_t count,
				 size_t max_size)
{
	struct rte_acl_param param = {name, SOCKET_ID_ANY, sizeof(*rules), count};
	struct rte_acl_config config = {
		.num_categories = 1,
		.num_fields = FIELDS,
		.defs = {FIELD(BITMASK, 0, 0, protocol), FIELD(MASK, 1, 1, source),
			 FIELD(MASK, 2, 2, destination), FIELD(RANGE, 3, 3, source_port),
			 FIELD(RANGE, 4, 3, destination_port)},
		.max_size = max_size,
	};
	struct rte_acl_ctx *context = rte_acl_create(&param);
	require(context && rte_acl_add_rules(context, (void *)rules, count) == 0, "add the rules");
	return rte_acl_build(context, &config) == 0 ? context : NULL;
}

static uint64_t timing(const struct rte_acl_ctx *context)
{
	struct timespec start, end;
	clock_gettime(CLOCK_MONOTONIC, &start);
	for (uint32_t pass = 0; pass < passes; pass++)
		for (uint32_t at = 0; at + burst <= packet_count; at += burst)
			rte_acl_classify(context, packets + at, found + at, burst, 1);
	clock_gettime(CLOCK_MONOTONIC, &end);
	return (end.tv_sec - start.tv_sec) * 1000000000ull + end.tv_nsec - start.tv_nsec;
}

/* The default is the widest method, which is not the fastest where gathers are slow. */
static uint64_t best_timing(struct rte_acl_ctx *context)
{
	uint64_t best = UINT64_MAX;
	for (int method = RTE_ACL_CLASSIFY_SCALAR; method <= RTE_ACL_CLASSIFY_AVX512X32; method++) {
		if (rte_acl_set_ctx_classify(context, method) == 0) {
			uint64_t taken = timing(context);
			best = taken < best ? taken : best;
		}
	}
	return best;
}

int main(int argc, char **argv)
{
	/* The EAL logs to standard output. */
	FILE *out = fdopen(dup(STDOUT_FILENO), "w");
	require(out && dup2(STDERR_FILENO, STDOUT_FILENO) >= 0, "open its output");
	require(rte_eal_init(argc, argv) >= 0, "start the EAL");

	uint32_t rule_count = word();
	packet_count = word();
	burst = word();
	passes = word();
	struct rule *rules = read_rules(rule_count);
	read_packets();

	/* Given a size to fill, rte_acl builds fewer and larger tries. The faster form counts. */
	struct rte_acl_ctx *compact = build("compact", rules, rule_count, 0);
	struct rte_acl_ctx *roomy = build("roomy", rules, rule_count, 256 << 20);
	require(compact || roomy, "build the tries");
	compact = compact ? compact : roomy;
	roomy = roomy ? roomy : compact;

	timing(roomy);
	fwrite(found, sizeof(*found), packet_count, out);
	fflush(out);
	for (uint32_t request; fread(&request, sizeof(request), 1, stdin) == 1;) {
		uint64_t one = best_timing(compact), other = best_timing(roomy);
		uint64_t best = one < other ? one : other;
		fwrite(&best, sizeof(best), 1, out);
		fflush(out);
	}
	return rte_eal_cleanup();
}
