/* Reads 32-bit words in host order from standard input, and writes DPDK's Toeplitz hash of each,
 * under the key that kedge gives its ports. */

#include <stdio.h>

#include <rte_thash.h>

int main(void)
{
	/* The hash of one word reads only the first two words of the key. */
	const uint32_t key[] = {RTE_BE32(0x6d5a56da), RTE_BE32(0x255b0ec2)};
	uint32_t word;

	while (fread(&word, sizeof(word), 1, stdin) == 1) {
		word = rte_softrss(&word, 1, (const uint8_t *)key);
		fwrite(&word, sizeof(word), 1, stdout);
	}
	return 0;
}
