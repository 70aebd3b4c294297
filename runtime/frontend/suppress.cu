// Suppression on a GPU, in place, for frames whose antennas share one clock. It takes the same steps as suppress.h.
// suppress.py is the reference, and takes the frames that are marked as not done.
//
// `turns` is 2 pi times each pilot's offset from their mean. `tests` (TRIALS, PILOTS) undoes each trial delay.

#define NEWTON_STEPS 4

// The first round locks only the first symbols, to one of them. The third is for frames whose reference was noisy.
__device__ inline int symbols_in(int round, float share) {
    return round == 0 ? PRIMER : round == 1 || share < SETTLED_SHARE ? SYMBOLS : 0;
}

// This thread's trials, for the delay that gives most power to the sums over pilots of `rows` rows of products.
__device__ inline void try_delays(const float2 *products, int rows, const float2 *tests, float *powers, int *trials) {
    powers[threadIdx.x] = -1;
    trials[threadIdx.x] = 0;
    for (int trial = threadIdx.x; trial < TRIALS; trial += THREADS) {
        float power = 0;
        for (int row = 0; row < rows; row++) {
            float2 sum = {0, 0};
            for (int k = 0; k < PILOTS; k++)
                sum = multiply_add(products[row * PILOTS + k], tests[trial * PILOTS + k], sum);
            power += square_of(sum);
        }
        if (power > powers[threadIdx.x]) powers[threadIdx.x] = power, trials[threadIdx.x] = trial;
    }
}

__device__ inline float best_trial(const float *powers, const int *trials) {
    int best = 0;
    for (int i = 1; i < THREADS && i < TRIALS; i++) best = powers[i] > powers[best] ? i : best;
    const float delay = (float)trials[best] / TRIALS;
    return delay - (delay > 0.5f);
}

// One row's sum over pilots at a delay, and the first two derivatives of its power.
struct Fit {
    float2 sum;
    float slope, bend;
};

__device__ inline Fit fit_at(const float2 *products, const float *turns, float delay) {
    float2 plain = {0, 0}, first = {0, 0}, second = {0, 0};
    for (int k = 0; k < PILOTS; k++) {
        const float2 term = multiply(products[k], phasor(turns[k] * delay));
        plain = plus(plain, term);
        first = plus(first, times(term, turns[k]));
        second = plus(second, times(term, turns[k] * turns[k]));
    }
    return {plain, -multiply(conjugate(plain), first).y, multiply(conjugate(plain), second).x - square_of(first)};
}

__device__ inline float newton_step(const Fit *fits, int rows) {
    float slope = 0, bend = 0;
    for (int row = 0; row < rows; row++) slope += fits[row].slope, bend += fits[row].bend;
    return clamp(slope / fmaxf(bend, 1e-30f), -0.5f / TRIALS, 0.5f / TRIALS);
}

__device__ inline float sum_of(const float *values, int count) {
    float sum = 0;
    for (int i = 0; i < count; i++) sum += values[i];
    return sum;
}

// A block for each frame. Its first symbol, at unit RMS, is the first guess at the static response.
extern "C" __global__ void start_lock(const float2 *frames, float2 *means, float *scales) {
    __shared__ float parts[THREADS];
    frames += (long long)blockIdx.x * SYMBOLS * ENTRIES;
    parts[threadIdx.x] = 0;
    for (int i = threadIdx.x; i < ENTRIES; i += THREADS) parts[threadIdx.x] += square_of(frames[i]);
    __syncthreads();
    const float power = sum_of(parts, THREADS) / ENTRIES;
    const float scale = power > 1e-30f && power < 1e30f ? 1 / sqrtf(power) : 0;
    if (threadIdx.x == 0) scales[blockIdx.x] = scale;
    for (int i = threadIdx.x; i < ENTRIES; i += THREADS)
        means[(long long)blockIdx.x * ENTRIES + i] = times(frames[i], scale);
}

// A block for each symbol of each frame. Writes its gain, and for each pilot the factor that undoes its gain and delay.
extern "C" __global__ void lock_symbol(const float2 *frames, const float2 *means, const float *scales,
                                       const float *shares, const float *turns, const float2 *tests, float2 *gains,
                                       float2 *factors, int round) {
    __shared__ float2 products[PILOTS], inverse;
    __shared__ float energies[PILOTS], powers[THREADS], delay;
    __shared__ int trials[THREADS];
    const long long symbol = blockIdx.x, frame = symbol / SYMBOLS;
    const bool wanted = symbol % SYMBOLS < symbols_in(round, shares[frame]);
    for (int k = threadIdx.x; wanted && k < PILOTS; k += THREADS) {
        float2 product = {0, 0};
        float energy = 0;
        for (int i = k; i < ENTRIES; i += PILOTS) {
            const float2 mean = means[frame * ENTRIES + i];
            product = multiply_add(conjugate(mean), times(frames[symbol * ENTRIES + i], scales[frame]), product);
            energy += square_of(mean);
        }
        products[k] = product, energies[k] = energy;
    }
    __syncthreads();
    if (wanted) try_delays(products, 1, tests, powers, trials);
    __syncthreads();
    if (wanted && threadIdx.x == 0) {
        delay = best_trial(powers, trials);
        Fit fit = fit_at(products, turns, delay);
        for (int step = 0; step < NEWTON_STEPS; step++) fit = fit_at(products, turns, delay += newton_step(&fit, 1));
        const float2 gain = gains[symbol] = times(fit.sum, 1 / sum_of(energies, PILOTS));
        inverse = times(conjugate(gain), scales[frame] / square_of(gain));
    }
    __syncthreads();
    for (int k = threadIdx.x; wanted && k < PILOTS; k += THREADS)
        factors[symbol * PILOTS + k] = multiply(inverse, phasor(turns[k] * delay));
}

// A thread for each of (batch, entries): the mean of the locked symbols, and their variance about it.
extern "C" __global__ void average(const float2 *frames, const float2 *factors, const float *shares, float2 *means,
                                   float *variances, int round, int batch) {
    const long long thread = thread_number(), frame = thread / ENTRIES;
    const int count = frame < batch ? symbols_in(round, shares[frame]) : 0;
    if (!count) return;
    const float2 origin = means[thread];
    float2 sum = {0, 0};
    float square = 0;
    for (long long n = frame * SYMBOLS; n < frame * SYMBOLS + count; n++) {
        const float2 locked = multiply(frames[n * ENTRIES + thread % ENTRIES], factors[n * PILOTS + thread % PILOTS]);
        sum = plus(sum, minus(locked, origin));
        square += square_of(minus(locked, origin));
    }
    sum = times(sum, 1.0f / count);
    means[thread] = plus(origin, sum);
    variances[thread] = square / count - square_of(sum);
}

// A block for each frame: each antenna's static and varying energy, and the share of the whole that is static.
extern "C" __global__ void measure_share(const float2 *means, const float *variances, float *steady, float *varying,
                                         float *shares) {
    const long long first = (long long)blockIdx.x * ANTENNAS;
    for (long long m = first + threadIdx.x; m < first + ANTENNAS; m += THREADS) {
        float energy = 0;
        for (int k = 0; k < PILOTS; k++) energy += square_of(means[m * PILOTS + k]);
        steady[m] = energy;
        varying[m] = sum_of(variances + m * PILOTS, PILOTS);
    }
    __syncthreads();
    if (threadIdx.x == 0) {
        const float energy = sum_of(steady + first, ANTENNAS);
        shares[blockIdx.x] = energy / (energy + sum_of(varying + first, ANTENNAS));
    }
}

// Whether an antenna varies more than the quietest by more than a tag or chance could make it, or its gain is off in
// one of a few symbols. `frame` and `mean` start at that antenna.
__device__ inline bool may_jump(const float2 *frame, const float2 *factors, const float2 *mean, float power,
                                float varying, float least) {
    if (varying - least > JUMP * JUMP / 8 * power + 10 / sqrtf(SYMBOLS * PILOTS) * least) return true;
    for (int n = 0; n < SYMBOLS; n += (SYMBOLS + 2) / 3) {
        float2 sum = {0, 0};
        float energy = 0;
        for (int k = 0; k < PILOTS; k++) {
            const float2 left = minus(multiply(frame[n * ENTRIES + k], factors[n * PILOTS + k]), mean[k]);
            sum = multiply_add(conjugate(mean[k]), left, sum);
            energy += square_of(left);
        }
        const float along = square_of(sum) / power;
        if (along > JUMP * JUMP / 4 * power && along > 20 * (energy - along) / PILOTS) return true;
    }
    return false;
}

// Gains that only reverse are a tag's, with no room behind it.
__device__ inline bool only_reverses(const float2 *gains) {
    float2 steps = {0, 0}, doubled = {0, 0};
    for (int n = 1; n < SYMBOLS; n++) {
        float2 step = multiply(gains[n], conjugate(gains[n - 1]));
        step = times(step, 1 / sqrtf(square_of(step)));
        steps = plus(steps, step);
        doubled = multiply_add(step, step, doubled);
    }
    return sqrtf(square_of(doubled)) > 0.7f * (SYMBOLS - 1) && sqrtf(square_of(steps)) < 0.85f * (SYMBOLS - 1);
}

// A block for each frame. `anchor` is the known static response at unit RMS, and `known` its norm on each antenna.
// Writes the factor for each pilot that restores timing and level, and the mismatch, which is -1 if it is not done.
extern "C" __global__ void restore(const float2 *frames, const float2 *factors, const float2 *gains,
                                   const float2 *means, const float *steady, const float *varying, const float *shares,
                                   const float2 *anchor, const float *known, const float *turns, const float2 *tests,
                                   float2 *products, float2 *restores, float *mismatches) {
    __shared__ float powers[THREADS], delay, phase, level;
    __shared__ int trials[THREADS], jumps[ANTENNAS];
    __shared__ Fit fits[ANTENNAS];
    const long long frame = blockIdx.x;
    frames += frame * SYMBOLS * ENTRIES, factors += frame * SYMBOLS * PILOTS;
    means += frame * ENTRIES, products += frame * ENTRIES;
    steady += frame * ANTENNAS, varying += frame * ANTENNAS;

    float least = varying[0];
    for (int m = 1; m < ANTENNAS; m++) least = fminf(least, varying[m]);
    for (int m = threadIdx.x; m < ANTENNAS; m += THREADS)
        jumps[m] = may_jump(frames + m * PILOTS, factors, means + m * PILOTS, steady[m], varying[m], least);
    for (int i = threadIdx.x; i < ENTRIES; i += THREADS)
        products[i] = times(multiply(conjugate(anchor[i]), means[i]), 1 / known[i / PILOTS]);
    __syncthreads();
    try_delays(products, ANTENNAS, tests, powers, trials);
    for (int step = 0; step <= NEWTON_STEPS; step++) {
        __syncthreads();
        if (threadIdx.x == 0) delay = step ? delay + newton_step(fits, ANTENNAS) : best_trial(powers, trials);
        __syncthreads();
        for (int m = threadIdx.x; m < ANTENNAS; m += THREADS) fits[m] = fit_at(products + m * PILOTS, turns, delay);
    }
    __syncthreads();
    if (threadIdx.x == 0) {
        float2 sum = {0, 0};
        float magnitudes = 0, matched = 0;
        bool done = shares[frame] > LEAST_SHARE && !only_reverses(gains + frame * SYMBOLS);
        for (int m = 0; m < ANTENNAS; m++) {
            sum = plus(sum, times(fits[m].sum, known[m]));
            magnitudes += sqrtf(square_of(fits[m].sum)) * known[m];
            matched += square_of(fits[m].sum);
            done = done && !jumps[m];
        }
        const float not_noise = fmaxf(1 - (1 / shares[frame] - 1) / SYMBOLS, 0.1f);
        const float fit = (MEASURED ? square_of(sum) / ENTRIES : matched) / sum_of(steady, ANTENNAS) / not_noise;
        done = done && magnitudes > 0 && !(MEASURED && fit < SAME_ROOM);
        mismatches[frame] = done ? 1 - fminf(fit, 1) : -1;
        phase = -atan2f(sum.y, sum.x);
        level = ANCHOR_RMS * ENTRIES / magnitudes;
    }
    __syncthreads();
    for (int k = threadIdx.x; k < PILOTS; k += THREADS)
        restores[frame * PILOTS + k] = times(phasor(phase + turns[k] * delay), level);
}

// A thread for each sample. A frame that is not done becomes zeros.
extern "C" __global__ void subtract(float2 *frames, const float2 *factors, const float2 *means, const float2 *restores,
                                    const float *mismatches, float2 *statics, int batch) {
    const long long thread = thread_number(), symbol = thread / ENTRIES, frame = symbol / SYMBOLS;
    if (frame >= batch) return;
    const bool done = mismatches[frame] >= 0;
    const float2 mean = means[frame * ENTRIES + thread % ENTRIES], factor = restores[frame * PILOTS + thread % PILOTS];
    const float2 left = minus(multiply(frames[thread], factors[symbol * PILOTS + thread % PILOTS]), mean);
    frames[thread] = done ? multiply(left, factor) : float2{0, 0};
    if (symbol % SYMBOLS == 0)
        statics[frame * ENTRIES + thread % ENTRIES] = done ? multiply(mean, factor) : float2{0, 0};
}
