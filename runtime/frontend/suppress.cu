// Suppression on a GPU, in place, for frames whose antennas share one clock. suppress.py is the reference, and takes the
// frames that are marked as not done.

// One trial of the delay that gives most power to the sums over pilots of `rows` rows of products.
__device__ inline float trial_power(const float2 *products, int rows, const float *turns, int trial) {
    float power = 0;
    for (int row = 0; row < rows; row++) {
        float2 sum = {0, 0};
        for (int k = 0; k < PILOTS; k++) sum = multiply_add(products[row * PILOTS + k], phasor(turns[k] * trial / TRIALS), sum);
        power += square_of(sum);
    }
    return power;
}

// Newton steps from the best of the threads' trials. `turns` is 2 pi times each pilot's offset from their mean.
__device__ inline float best_delay(const float2 *products, int rows, const float *turns, const float *powers, const int *trials) {
    int best = 0;
    for (int i = 1; i < THREADS; i++) best = powers[i] > powers[best] ? i : best;
    float delay = (float)trials[best] / TRIALS;
    delay -= delay > 0.5f;
    for (int step = 0; step < 4; step++) {
        float slope = 0, bend = 0;
        for (int row = 0; row < rows; row++) {
            float2 plain = {0, 0}, first = {0, 0}, second = {0, 0};
            for (int k = 0; k < PILOTS; k++) {
                float2 term = multiply(products[row * PILOTS + k], phasor(turns[k] * delay));
                plain = plus(plain, term), first = plus(first, times(term, turns[k])), second = plus(second, times(term, turns[k] * turns[k]));
            }
            slope -= multiply(conjugate(plain), first).y;
            bend += multiply(conjugate(plain), second).x - square_of(first);
        }
        delay += clamp(slope / fmaxf(bend, 1e-30f), -0.5f / TRIALS, 0.5f / TRIALS);
    }
    return delay;
}

__device__ inline void try_delays(const float2 *products, int rows, const float *turns, float *powers, int *trials) {
    powers[threadIdx.x] = -1, trials[threadIdx.x] = 0;
    for (int trial = threadIdx.x; trial < TRIALS; trial += THREADS) {
        float power = trial_power(products, rows, turns, trial);
        if (power > powers[threadIdx.x]) powers[threadIdx.x] = power, trials[threadIdx.x] = trial;
    }
}

__device__ inline float2 summed(const float2 *products, const float *turns, float delay) {
    float2 sum = {0, 0};
    for (int k = 0; k < PILOTS; k++) sum = multiply_add(products[k], phasor(turns[k] * delay), sum);
    return sum;
}

// A block for each frame. Its first symbol, at unit RMS, is the first guess at the static response.
extern "C" __global__ void start_lock(const float2 *frames, float2 *means, float *scales) {
    __shared__ float scale;
    frames += (long long)blockIdx.x * SYMBOLS * ENTRIES;
    if (threadIdx.x == 0) {
        double energy = 0;
        for (int i = 0; i < ENTRIES; i++) energy += (double)frames[i].x * frames[i].x + (double)frames[i].y * frames[i].y;
        scales[blockIdx.x] = scale = energy > 1e-30 * ENTRIES && energy < 1e30 * ENTRIES ? sqrt(ENTRIES / energy) : 0;
    }
    __syncthreads();
    for (int i = threadIdx.x; i < ENTRIES; i += THREADS) means[(long long)blockIdx.x * ENTRIES + i] = times(frames[i], scale);
}

// A block for each symbol of each frame. Writes its gain, and the factor for each pilot that undoes its gain and delay.
extern "C" __global__ void lock_symbol(const float2 *frames, const float2 *means, const float *scales, const float *turns,
                                       float2 *gains, float2 *factors) {
    __shared__ float2 products[PILOTS], inverse;
    __shared__ float energies[PILOTS], powers[THREADS], delay;
    __shared__ int trials[THREADS];
    const int frame = blockIdx.x / SYMBOLS;
    for (int k = threadIdx.x; k < PILOTS; k += THREADS) {
        products[k] = float2{0, 0}, energies[k] = 0;
        for (int i = k; i < ENTRIES; i += PILOTS) {
            float2 mean = means[(long long)frame * ENTRIES + i], x = times(frames[(long long)blockIdx.x * ENTRIES + i], scales[frame]);
            products[k] = multiply_add(conjugate(mean), x, products[k]), energies[k] += square_of(mean);
        }
    }
    __syncthreads();
    try_delays(products, 1, turns, powers, trials);
    __syncthreads();
    if (threadIdx.x == 0) {
        float energy = 0;
        for (int k = 0; k < PILOTS; k++) energy += energies[k];
        float2 gain = gains[blockIdx.x] = times(summed(products, turns, delay = best_delay(products, 1, turns, powers, trials)), 1 / energy);
        inverse = times(conjugate(gain), scales[frame] / square_of(gain));
    }
    __syncthreads();
    for (int k = threadIdx.x; k < PILOTS; k += THREADS) factors[(long long)blockIdx.x * PILOTS + k] = multiply(inverse, phasor(turns[k] * delay));
}

// A thread for each of (batch, entries): the mean of the locked symbols, and their variance about it.
extern "C" __global__ void average(const float2 *frames, const float2 *factors, float2 *means, float *variances, int batch) {
    long long thread = thread_number(), frame = thread / ENTRIES;
    if (frame >= batch) return;
    float2 origin = means[thread], sum = {0, 0};
    float square = 0;
    for (long long n = frame * SYMBOLS; n < (frame + 1) * SYMBOLS; n++) {
        float2 x = minus(multiply(frames[n * ENTRIES + thread % ENTRIES], factors[n * PILOTS + thread % PILOTS]), origin);
        sum = plus(sum, x), square += square_of(x);
    }
    sum = times(sum, 1.0f / SYMBOLS);
    means[thread] = plus(origin, sum), variances[thread] = square / SYMBOLS - square_of(sum);
}

// Whether an antenna varies more than a tag or chance could make it, or its gain is off in one of a few symbols.
__device__ inline bool may_jump(const float2 *frame, const float2 *factors, const float2 *mean, const float *variance) {
    float least = 1e30f;
    for (int pass = 0; pass < 2; pass++)
        for (int row = 0; row < ENTRIES; row += PILOTS) {
            float power = 0, varying = 0;
            for (int k = 0; k < PILOTS; k++) power += square_of(mean[row + k]), varying += variance[row + k];
            least = fminf(least, varying);
            if (pass && varying - least > JUMP * JUMP / 8 * power + 10 / sqrtf(SYMBOLS * PILOTS) * least) return true;
            for (int n = 0; pass && n < SYMBOLS; n += (SYMBOLS + 2) / 3) {
                float2 sum = {0, 0};
                float energy = 0;
                for (int k = 0; k < PILOTS; k++) {
                    float2 x = minus(multiply(frame[n * ENTRIES + row + k], factors[n * PILOTS + k]), mean[row + k]);
                    sum = multiply_add(conjugate(mean[row + k]), x, sum), energy += square_of(x);
                }
                float along = square_of(sum) / power;
                if (along > JUMP * JUMP / 4 * power && along > 20 * (energy - along) / PILOTS) return true;
            }
        }
    return false;
}

// Gains that only reverse are a tag's, with no room behind it.
__device__ inline bool only_reverses(const float2 *gains) {
    float2 steps = {0, 0}, doubled = {0, 0};
    for (int n = 1; n < SYMBOLS; n++) {
        float2 step = multiply(gains[n], conjugate(gains[n - 1]));
        step = times(step, 1 / sqrtf(square_of(step)));
        steps = plus(steps, step), doubled = multiply_add(step, step, doubled);
    }
    return sqrtf(square_of(doubled)) > 0.7f * (SYMBOLS - 1) && sqrtf(square_of(steps)) < 0.85f * (SYMBOLS - 1);
}

// A block for each frame. `anchor` is the known static response at unit RMS, and `known` its norm on each antenna. Writes
// the factor for each pilot that restores timing and level, and the mismatch, which is -1 for a frame that is not done.
extern "C" __global__ void restore(const float2 *frames, const float2 *factors, const float2 *gains, const float2 *means,
                                   const float *variances, const float2 *anchor, const float *known, const float *turns,
                                   float2 *products, float2 *restores, float *mismatches) {
    __shared__ float powers[THREADS];
    __shared__ int trials[THREADS];
    const long long frame = blockIdx.x;
    means += frame * ENTRIES, variances += frame * ENTRIES, products += frame * ENTRIES;
    for (int i = threadIdx.x; i < ENTRIES; i += THREADS) products[i] = times(multiply(conjugate(anchor[i]), means[i]), 1 / known[i / PILOTS]);
    __syncthreads();
    try_delays(products, ANTENNAS, turns, powers, trials);
    __syncthreads();
    if (threadIdx.x == 0) {
        float delay = best_delay(products, ANTENNAS, turns, powers, trials), energy = 0, varying = 0, magnitudes = 0, matched = 0;
        float2 sum = {0, 0};
        for (int i = 0; i < ENTRIES; i++) energy += square_of(means[i]), varying += variances[i];
        for (int m = 0; m < ANTENNAS; m++) {
            float2 gain = summed(products + m * PILOTS, turns, delay);
            sum = plus(sum, times(gain, known[m])), magnitudes += sqrtf(square_of(gain)) * known[m], matched += square_of(gain);
        }
        float fit = fminf((MEASURED ? square_of(sum) / ENTRIES : matched) / energy / fmaxf(1 - varying / energy / SYMBOLS, 0.1f), 1);
        bool done = energy > 0.7f * (energy + varying) && magnitudes > 0 && !(MEASURED && fit < SAME_ROOM) && !only_reverses(gains + frame * SYMBOLS) &&
                    !may_jump(frames + frame * SYMBOLS * ENTRIES, factors + frame * SYMBOLS * PILOTS, means, variances);
        mismatches[frame] = done ? 1 - fit : -1;
        float phase = -atan2f(sum.y, sum.x), level = ANCHOR_RMS * ENTRIES / magnitudes;
        for (int k = 0; k < PILOTS; k++) restores[frame * PILOTS + k] = times(phasor(phase + turns[k] * delay), level);
    }
}

// A thread for each sample. A frame that is not done becomes zeros.
extern "C" __global__ void subtract(float2 *frames, const float2 *factors, const float2 *means, const float2 *restores,
                                    const float *mismatches, float2 *statics, int batch) {
    long long thread = thread_number(), symbol = thread / ENTRIES, frame = symbol / SYMBOLS;
    if (frame >= batch) return;
    const bool done = mismatches[frame] >= 0;
    float2 mean = means[frame * ENTRIES + thread % ENTRIES], factor = restores[frame * PILOTS + thread % PILOTS];
    float2 left = minus(multiply(frames[thread], factors[symbol * PILOTS + thread % PILOTS]), mean);
    frames[thread] = done ? multiply(left, factor) : float2{0, 0};
    if (symbol % SYMBOLS == 0) statics[frame * ENTRIES + thread % ENTRIES] = done ? multiply(mean, factor) : float2{0, 0};
}
