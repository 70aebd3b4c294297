// Suppression on a GPU, in place, with a block for each frame. suppress.py and lock.py are the reference, and this
// takes the same steps. Each step below is shared out among the block's threads, and the kernel puts a barrier after
// it.

#define TINY 1e-30f
#define QUARTER_TURN ((float)PI / 2)
#define FOR_EACH(item, count) for (int item = threadIdx.x; item < (count); item += THREADS)

// One row's sum over pilots at a delay, and the first two derivatives of its power.
struct Fit {
    float2 sum;
    float slope, bend;
};

struct Work {
    float2 *frame, *mean;
    float2 *factors;       // (SYMBOLS, PILOTS): each symbol's products with the mean, and then what locks it
    float2 *antenna_gains; // (SYMBOLS, ANTENNAS), over the common one
    const float *turns;    // (PILOTS): 2 pi times each one's offset from their mean
    const float2 *tests;   // (TRIALS, PILOTS): what undoes each trial delay
};

struct Shared {
    float energies[SYMBOLS], powers[ANTENNAS], trial_powers[TRIALS], delay;
    float2 gains[SYMBOLS], turns[ANTENNAS];
    Fit fits[ANTENNAS];
    int jumping[ANTENNAS], own[ANTENNAS];
};

template <class Number> __device__ inline Number sum_of(const Number *values, int count) {
    Number sum = 0;
    for (int i = 0; i < count; i++) sum += values[i];
    return sum;
}

__device__ inline int index_of_most(const float *values, int count) {
    int best = 0;
    for (int i = 1; i < count; i++) best = values[i] > values[best] ? i : best;
    return best;
}

__device__ inline float2 inner(const float2 *a, const float2 *b, int count) {
    float2 sum = {0, 0};
    for (int i = 0; i < count; i++) sum = multiply_add(conjugate(a[i]), b[i], sum);
    return sum;
}

__device__ inline float angle_of(float2 a) { return atan2f(a.y, a.x); }
__device__ inline float2 inverse_of(float2 a) { return times(conjugate(a), 1 / square_of(a)); }
__device__ inline bool is_heard(float2 gain) { return square_of(gain) > LEAST_GAIN * LEAST_GAIN; }
__device__ inline float trial_delay(int trial) { return (float)trial / TRIALS - (2 * trial >= TRIALS); }

__device__ inline float trial_power(Work w, const float2 *products, int trial) {
    float2 sum = {0, 0};
    for (int k = 0; k < PILOTS; k++) sum = multiply_add(products[k], w.tests[trial * PILOTS + k], sum);
    return square_of(sum);
}

__device__ inline Fit fit_at(Work w, const float2 *products, float delay) {
    float2 plain = {0, 0}, first = {0, 0}, second = {0, 0};
    for (int k = 0; k < PILOTS; k++) {
        const float2 term = multiply(products[k], phasor(w.turns[k] * delay));
        plain = plus(plain, term);
        first = plus(first, times(term, w.turns[k]));
        second = plus(second, times(term, w.turns[k] * w.turns[k]));
    }
    return {plain, -multiply(conjugate(plain), first).y, multiply(conjugate(plain), second).x - square_of(first)};
}

__device__ inline float newton_step(const Fit *fits, int rows) {
    float slope = 0, bend = 0;
    for (int row = 0; row < rows; row++) {
        slope += fits[row].slope;
        bend += fits[row].bend;
    }
    return clamp(slope / fmaxf(bend, TINY), -0.5f / TRIALS, 0.5f / TRIALS);
}

// Locking.

__device__ inline int first_heard(const Shared &s) {
    int first = 0;
    while (first < SYMBOLS && s.energies[first] == 0) first++;
    return first % SYMBOLS;
}

__device__ inline void measure_powers(Work w, Shared &s) {
    FOR_EACH (m, ANTENNAS) s.powers[m] = inner(w.mean + m * PILOTS, w.mean + m * PILOTS, PILOTS).x;
}

__device__ inline void correlate(Work w, int first, int count) {
    FOR_EACH (i, count * PILOTS) {
        const float2 *symbol = w.frame + (first + i / PILOTS) * ENTRIES;
        float2 product = {0, 0};
        for (int e = i % PILOTS; e < ENTRIES; e += PILOTS)
            product = multiply_add(conjugate(w.mean[e]), symbol[e], product);
        w.factors[i] = product;
    }
}

__device__ inline void fit_symbols(Work w, Shared &s, int count, float power) {
    FOR_EACH (n, count) {
        float2 *row = w.factors + n * PILOTS;
        float delay = 0, most = -1;
        for (int trial = 0; trial < TRIALS; trial++) {
            const float tried = trial_power(w, row, trial);
            delay = tried > most ? trial_delay(trial) : delay;
            most = fmaxf(most, tried);
        }
        Fit fit = fit_at(w, row, delay);
        for (int step = 0; step < NEWTON_STEPS; step++) fit = fit_at(w, row, delay += newton_step(&fit, 1));
        s.gains[n] = times(fit.sum, 1 / power);
        const float2 inverse = is_heard(s.gains[n]) ? inverse_of(s.gains[n]) : float2{0, 0};
        for (int k = 0; k < PILOTS; k++) row[k] = multiply(inverse, phasor(w.turns[k] * delay));
    }
}

__device__ inline void average(Work w, const Shared &s, int first, int count) {
    FOR_EACH (e, ENTRIES) {
        float2 sum = {0, 0};
        int heard = 0;
        for (int n = 0; n < count; n++) {
            sum = multiply_add(w.frame[(first + n) * ENTRIES + e], w.factors[n * PILOTS + e % PILOTS], sum);
            heard += is_heard(s.gains[n]);
        }
        w.mean[e] = times(sum, 1 / fmaxf(heard, 1));
    }
}

// A locked sample less the mean. A symbol that was lost is taken to be static.
__device__ inline float2 residual(Work w, const Shared &s, int n, int e) {
    const float2 locked = multiply(w.frame[n * ENTRIES + e], w.factors[n * PILOTS + e % PILOTS]);
    return is_heard(s.gains[n]) ? minus(locked, w.mean[e]) : float2{0, 0};
}

// Antennas that jump.

__device__ inline void measure_antenna_gains(Work w, const Shared &s, float *noises) {
    FOR_EACH (i, SYMBOLS * ANTENNAS) {
        const int m = i % ANTENNAS;
        float2 along = {0, 0};
        float energy = 0;
        for (int e = m * PILOTS; e < (m + 1) * PILOTS; e++) {
            const float2 left = residual(w, s, i / ANTENNAS, e);
            along = multiply_add(conjugate(w.mean[e]), left, along);
            energy += square_of(left);
        }
        along = times(along, 1 / fmaxf(s.powers[m], TINY));
        w.antenna_gains[i] = plus(along, float2{1, 0});
        noises[i] = energy - square_of(along) * s.powers[m];
    }
}

__device__ inline void find_jumps(Work w, Shared &s, const float *noises) {
    FOR_EACH (m, ANTENNAS) {
        float most = 0, noise = 0;
        for (int i = m; i < SYMBOLS * ANTENNAS; i += ANTENNAS) {
            most = fmaxf(most, square_of(minus(w.antenna_gains[i], float2{1, 0})) * s.powers[m]);
            noise += noises[i] / (SYMBOLS * fmaxf(PILOTS - 1, 1));
        }
        s.jumping[m] = most > fmaxf(JUMP * JUMP * s.powers[m], JUMP_DEVIATIONS * JUMP_DEVIATIONS * noise);
    }
}

// Leaves what undoes each in `antenna_gains`. The mean and the powers must be the first symbol's.
__device__ inline void find_quarter_turns(Work w, const Shared &s) {
    const int strongest = index_of_most(s.powers, ANTENNAS) * PILOTS;
    FOR_EACH (i, SYMBOLS * ANTENNAS) {
        const float2 *symbol = w.frame + i / ANTENNAS * ENTRIES;
        float2 lead = {0, 0};
        for (int k = 0, e = i % ANTENNAS * PILOTS; k < PILOTS; k++, e++) {
            const float2 change = multiply(conjugate(symbol[strongest + k]), w.mean[strongest + k]);
            lead = multiply_add(multiply(conjugate(w.mean[e]), symbol[e]), change, lead);
        }
        w.antenna_gains[i] = phasor(-QUARTER_TURN * rintf(angle_of(lead) / QUARTER_TURN));
    }
}

__device__ inline void equalise(Work w, const Shared &s) {
    FOR_EACH (i, SYMBOLS * ANTENNAS) {
        const int n = i / ANTENNAS, m = i % ANTENNAS;
        float2 shared = {0, 0};
        float weight = 0;
        for (int other = 0; other < ANTENNAS; other++) {
            shared = plus(shared, times(w.antenna_gains[n * ANTENNAS + other], !s.own[other] * s.powers[other]));
            weight += !s.own[other] * s.powers[other];
        }
        shared = weight > 0 ? times(shared, 1 / weight) : float2{1, 0};
        for (int e = m * PILOTS; e < (m + 1) * PILOTS; e++) {
            const float2 locked = plus(residual(w, s, n, e), w.mean[e]), gain = w.antenna_gains[i];
            const float2 levelled = is_heard(gain) ? multiply(locked, inverse_of(gain)) : w.mean[e];
            w.frame[n * ENTRIES + e] = s.own[m] ? multiply(levelled, shared) : locked;
        }
    }
}

// Gains that only reverse are a tag's, with no room behind it.
__device__ inline bool only_reverses(const float2 *gains) {
    float2 steps = {0, 0}, doubled = {0, 0};
    for (int n = 1; n < SYMBOLS; n++) {
        float2 step = multiply(gains[n], conjugate(gains[n - 1]));
        step = times(step, 1 / fmaxf(sqrtf(square_of(step)), TINY));
        steps = plus(steps, step);
        doubled = multiply_add(step, step, doubled);
    }
    const float agreement = REVERSAL_AGREEMENT * (SYMBOLS - 1);
    return SYMBOLS >= REVERSAL_SYMBOLS && sqrtf(square_of(steps)) < agreement && sqrtf(square_of(doubled)) > agreement;
}

// From the antennas' fits to the anchor, sets what lays each on it, level and all. Returns the mismatch.
__device__ inline float lay_on_anchor(Shared &s, const float *norms, bool jumped, float share) {
    float sizes[ANTENNAS], matched = 0;
    for (int m = 0; m < ANTENNAS; m++) sizes[m] = sqrtf(square_of(s.fits[m].sum)) * norms[m];
    const float2 strongest = s.fits[index_of_most(sizes, ANTENNAS)].sum;
    float2 sum = {0, 0};
    for (int m = 0; m < ANTENNAS; m++) {
        const float lead = angle_of(multiply(s.fits[m].sum, conjugate(strongest)));
        s.turns[m] = phasor(s.own[m] ? -lead : -QUARTER_TURN * jumped * rintf(lead / QUARTER_TURN));
        sum = multiply_add(times(s.fits[m].sum, norms[m]), s.turns[m], sum);
        matched += square_of(s.fits[m].sum);
    }
    const float2 gain = times(phasor(-angle_of(sum)), ANCHOR_RMS * ENTRIES / fmaxf(sum_of(sizes, ANTENNAS), TINY));
    for (int m = 0; m < ANTENNAS; m++) s.turns[m] = multiply(s.turns[m], gain);
    const float noise = (1 / share - 1) / SYMBOLS;
    return 1 - fminf((MEASURED ? square_of(sum) / ENTRIES : matched) * (1 + noise) / sum_of(s.powers, ANTENNAS), 1);
}

// `anchor` is the known static response at unit RMS, and `norms` its norm on each antenna. Each row of `outcomes` is
// the mismatch, and how many antennas have a gain of their own. A frame that is refused has a mismatch of -1, and
// becomes zeros. So does one whose level is beyond float32's squares, which the host can still take.
extern "C" __global__ void suppress(float2 *frames, const float2 *anchor, const float *norms, const float *turns,
                                    const float2 *tests, float2 *factors, float2 *antenna_gains, float *noises,
                                    float2 *products, float2 *statics, float *outcomes) {
    __shared__ Shared s;
    const long long row = blockIdx.x;
    const Work w = {frames + row * SYMBOLS * ENTRIES,
                    statics + row * ENTRIES,
                    factors + row * SYMBOLS * PILOTS,
                    antenna_gains + row * SYMBOLS * ANTENNAS,
                    turns,
                    tests};
    noises += row * SYMBOLS * ANTENNAS;
    products += row * ENTRIES;
    outcomes += 2 * row;
    FOR_EACH (m, ANTENNAS) s.own[m] = 0;

    // The first pass locks the frame as it is, the second without its quarter turns, and the third equalised.
    int pass = 0;
    float share = 0, energy = 0;
    for (;; pass++) {
        FOR_EACH (n, SYMBOLS) s.energies[n] = inner(w.frame + n * ENTRIES, w.frame + n * ENTRIES, ENTRIES).x;
        __syncthreads();
        const int first = first_heard(s);
        energy = sum_of(s.energies, SYMBOLS);
        const float scale = sqrtf(SYMBOLS * ENTRIES / energy);
        if (!(energy > TINY && energy < 1 / TINY)) break;
        FOR_EACH (e, ENTRIES) w.mean[e] = times(w.frame[first * ENTRIES + e], scale);
        if (!pass)
            FOR_EACH (e, ENTRIES) products[e] = w.mean[e];
        __syncthreads();
        FOR_EACH (i, SYMBOLS * ENTRIES) w.frame[i] = times(w.frame[i], scale);
        share = 0;
        for (int round = 0; round <= LOCK_ROUNDS; round++) {
            const int start = round ? 0 : first, count = round ? SYMBOLS : (int)fminf(PRIMER, SYMBOLS - first);
            __syncthreads();
            measure_powers(w, s);
            correlate(w, start, count);
            __syncthreads();
            const float power = fmaxf(sum_of(s.powers, ANTENNAS), TINY), before = share;
            fit_symbols(w, s, count, power);
            __syncthreads();
            average(w, s, start, count);
            if (!round) continue;
            share = fminf(power * inner(s.gains, s.gains, SYMBOLS).x / (SYMBOLS * ENTRIES), 1);
            if (fminf(1 - share, share - before) < SETTLED_SHARE) break;
        }
        __syncthreads();
        measure_powers(w, s);
        __syncthreads();
        if (pass == 2) break;
        measure_antenna_gains(w, s, noises);
        __syncthreads();
        find_jumps(w, s, noises);
        __syncthreads();
        if (!sum_of(s.jumping, ANTENNAS) || (pass && PILOTS < OWN_GAIN_PILOTS)) break;
        if (pass) {
            FOR_EACH (m, ANTENNAS) s.own[m] = s.jumping[m];
            __syncthreads();
            equalise(w, s);
        } else {
            FOR_EACH (e, ENTRIES) w.mean[e] = products[e];
            __syncthreads();
            measure_powers(w, s);
            __syncthreads();
            find_quarter_turns(w, s);
            __syncthreads();
            FOR_EACH (i, SYMBOLS * ENTRIES) w.frame[i] = multiply(w.frame[i], w.antenna_gains[i / PILOTS]);
        }
        __syncthreads();
    }

    FOR_EACH (e, ENTRIES) products[e] = times(multiply(conjugate(anchor[e]), w.mean[e]), 1 / norms[e / PILOTS]);
    __syncthreads();
    FOR_EACH (trial, TRIALS) {
        s.trial_powers[trial] = 0;
        for (int m = 0; m < ANTENNAS; m++) s.trial_powers[trial] += trial_power(w, products + m * PILOTS, trial);
    }
    for (int step = 0; step <= NEWTON_STEPS; step++) {
        __syncthreads();
        if (threadIdx.x == 0)
            s.delay =
                step ? s.delay + newton_step(s.fits, ANTENNAS) : trial_delay(index_of_most(s.trial_powers, TRIALS));
        __syncthreads();
        FOR_EACH (m, ANTENNAS) s.fits[m] = fit_at(w, products + m * PILOTS, s.delay);
    }
    __syncthreads();
    if (threadIdx.x == 0) {
        const float mismatch = lay_on_anchor(s, norms, pass > 0, share);
        const bool locks = pass ? share >= LEAST_JUMPED_SHARE : share >= LEAST_SHARE && !only_reverses(s.gains);
        const bool in_range = energy > TINY && energy < 1 / TINY;
        outcomes[0] = in_range && locks ? mismatch : -1;
        outcomes[1] = sum_of(s.own, ANTENNAS);
    }
    __syncthreads();
    const bool refused = outcomes[0] < 0;
    FOR_EACH (e, ENTRIES) {
        const float2 restore = multiply(s.turns[e / PILOTS], phasor(turns[e % PILOTS] * s.delay));
        for (int n = 0; n < SYMBOLS; n++)
            w.frame[n * ENTRIES + e] = refused ? float2{0, 0} : multiply(residual(w, s, n, e), restore);
        w.mean[e] = refused ? float2{0, 0} : multiply(w.mean[e], restore);
    }
}
