/* DPDK's rte_sched under the load of src/bin/scheduler.rs: a slice is a pipe, and a class is a
 * traffic class. Prints the nanoseconds that a packet takes to be queued and sent.
 *
 * Usage: rte_sched SLICES CLASSES BACKLOG PACKETS
 */
#include <stdio.h>
#include <stdlib.h>

#include <rte_cycles.h>
#include <rte_eal.h>
#include <rte_sched.h>

enum { BURST = 64, FRAME = 128, TARGETS = 1 << 16 };

/* Bytes per second, far above what a core can send. */
#define RATE 50000000000ULL

static struct rte_sched_port *configure(unsigned slices, unsigned classes, unsigned backlog)
{
	/* Room for the backlog to wander, but no more, since queues take cache. */
	unsigned depth = RTE_MAX(64u, rte_align32pow2(4 * (backlog + BURST) / slices));
	struct rte_sched_pipe_params pipe = {
		.tb_rate = RATE, .tb_size = 100000000, .tc_period = 10,
		.tc_ov_weight = 1, .wrr_weights = {1, 1, 1, 1},
	};
	struct rte_sched_subport_profile_params profile = {
		.tb_rate = RATE, .tb_size = 100000000, .tc_period = 10,
	};
	struct rte_sched_subport_params subport = {
		.n_pipes_per_subport_enabled = RTE_MAX(slices, 8u), .pipe_profiles = &pipe,
		.n_pipe_profiles = 1, .n_max_pipe_profiles = 1,
	};
	for (unsigned class = 0; class < RTE_SCHED_TRAFFIC_CLASSES_PER_PIPE; class++) {
		profile.tc_rate[class] = RATE;
		if (class < classes || class == RTE_SCHED_TRAFFIC_CLASS_BE) {
			pipe.tc_rate[class] = RATE;
			subport.qsize[class] = class < classes ? depth : 2;
		}
	}
	struct rte_sched_port_params params = {
		.name = "peer", .rate = RATE, .mtu = 1522, .n_subports_per_port = 1,
		.subport_profiles = &profile, .n_subport_profiles = 1, .n_max_subport_profiles = 1,
		.n_pipes_per_subport = subport.n_pipes_per_subport_enabled,
	};
	struct rte_sched_port *port = rte_sched_port_config(&params);
	if (!port || rte_sched_subport_config(port, 0, &subport, 0))
		rte_exit(1, "cannot configure the port\n");
	for (unsigned slice = 0; slice < slices; slice++)
		if (rte_sched_pipe_config(port, 0, slice, 0))
			rte_exit(1, "cannot configure a pipe\n");
	return port;
}

int main(int argc, char **argv)
{
	char *eal[] = {"rte_sched", "--no-huge", "--no-pci", "--no-shconf", "--no-telemetry",
		       "-m", "256", "--log-level=3"};
	if (argc != 5 || rte_eal_init(RTE_DIM(eal), eal) < 0)
		return 2;
	unsigned slices = atoi(argv[1]), classes = atoi(argv[2]), backlog = atoi(argv[3]);
	unsigned long packets = atol(argv[4]);
	struct rte_sched_port *port = configure(slices, classes, backlog);

	static uint16_t targets[TARGETS];
	for (unsigned at = 0; at < TARGETS; at++)
		targets[at] = (random() % slices) << 4 | random() % classes;

	/* Packets that have been sent come round again. Bare headers keep them close together. */
	unsigned idle = backlog + BURST;
	struct rte_mbuf *headers = aligned_alloc(RTE_CACHE_LINE_SIZE, idle * sizeof(*headers));
	struct rte_mbuf **stack = calloc(idle, sizeof(*stack));
	for (unsigned at = 0; at < idle; at++) {
		headers[at] = (struct rte_mbuf){.pkt_len = FRAME};
		stack[at] = &headers[at];
	}

	unsigned long sent = 0;
	uint16_t next = 0;
	uint64_t start = rte_rdtsc();
	while (sent < packets) {
		while (idle > 0) {
			unsigned count = RTE_MIN(idle, (unsigned)BURST);
			idle -= count;
			for (unsigned at = idle; at < idle + count; at++, next++)
				rte_sched_port_pkt_write(port, stack[at], 0, targets[next] >> 4,
							 targets[next] & 15, 0, RTE_COLOR_GREEN);
			if (rte_sched_port_enqueue(port, &stack[idle], count) != (int)count)
				rte_exit(1, "a packet was dropped\n");
		}
		idle = rte_sched_port_dequeue(port, stack, BURST);
		sent += idle;
	}
	printf("%f\n", (rte_rdtsc() - start) * 1e9 / rte_get_tsc_hz() / sent);
	return 0;
}
