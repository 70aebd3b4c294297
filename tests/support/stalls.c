/* Plays ten seconds of 1 ms calls to the pool's rule for a busy host, and prints the share of them that ran alone.
 * Every Nth shared call stalls for 3 ms, and the stalls stop after the time that the second argument gives. */
#include <stdio.h>

#include "pool.h"

int main(int argc, char **argv) {
    static Pool pool = {.credit_seconds = MOST_CREDIT_SECONDS};
    const int every = atoi(argv[1]);
    const double busy_seconds = atof(argv[2]);
    int shared = 0, alone = 0;
    for (double now = 0; now < 10; now += 1e-3) {
        if (now < pool.alone_until) {
            alone++;
            continue;
        }
        const double lost = ++shared % every == 0 && now < busy_seconds ? 3e-3 : 0;
        now += lost;
        note_stall(&pool, 1e-3 + lost, lost, now);
    }
    printf("%f %f\n", (double)alone / (alone + shared), pool.alone_seconds);
    return 0;
}
