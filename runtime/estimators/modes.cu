// The parts of the polish that touch the whole frame, on a GPU: the scan, the search for modes, and what the best mode
// leaves. symbols.py, likelihood.py and leftover.py are the references. The host lays out the posterior.

#define SITES (ROWS * COLUMNS)
#define SEEDS (PROPOSED_SEEDS + SCANNED_SEEDS)
#define MIDDLE ((SYMBOLS - 1) / 2.0f)
#define TIME_VARIANCE ((SYMBOLS * SYMBOLS - 1) / 12.0f)

struct Fit {
    float amplitude, information, log_evidence, phase, offset, lost_mean;
};

// The first seven are what the host takes. A seed that was not sown has an evidence of -1e30.
struct Mode {
    double sine, delay, log_evidence, information[2], amplitude, noise_rms, odd;
    Fit fit;
};

// A sample of the corrected frame at unit RMS.
__device__ inline float2 sample(const float2 *symbol, const float2 *correction, float root, int i) {
    return times(times(multiply(symbol[i], correction[i]), root), root);
}

__device__ inline float root_scale(double level) { return level < 1e300 ? sqrt(1 / fmax(level, 1e-37)) : 0; }

// A thread for each of (batch, symbols, antennas, columns) of the whole lattice.
extern "C" __global__ void delay_beams(const float2 *frames, const float2 *correction, const double *levels,
                                       const float2 *filters, float2 *beams, int batch) {
    long long thread = thread_number(), line = thread / COLUMNS, frame = line / (SYMBOLS * ANTENNAS);
    if (frame >= batch) return;
    float2 sum = {0, 0};
    const float root = root_scale(levels[frame]);
    for (int k = 0, row = line % ANTENNAS * PILOTS; k < PILOTS && root > 0; k++)
        sum = multiply_add(sample(frames + line / ANTENNAS * ENTRIES, correction, root, row + k), filters[k * COLUMNS + thread % COLUMNS], sum);
    beams[thread] = sum;
}

// A thread for each of (batch, sites): its energy, and that plus the part of it which lies along one axis.
extern "C" __global__ void scan_sites(const float2 *beams, const float2 *filters, float2 *scans, int batch) {
    long long thread = thread_number(), frame = thread / SITES;
    if (frame >= batch) return;
    float2 squares = {0, 0};
    float energy = 0;
    for (long long n = frame * SYMBOLS; n < (frame + 1) * SYMBOLS; n++) {
        float2 r = {0, 0};
        for (int m = 0; m < ANTENNAS; m++)
            r = multiply_add(filters[thread % SITES / COLUMNS * ANTENNAS + m], beams[(n * ANTENNAS + m) * COLUMNS + thread % COLUMNS], r);
        energy += square_of(r), squares = multiply_add(r, r, squares);
    }
    scans[thread] = float2{energy, energy + sqrtf(square_of(squares))};
}

// A thread for each frame. `sites` numbers the searched sites on the whole lattice, and `places` on the window.
extern "C" __global__ void sow_seeds(const float *proposals, const float2 *scans, const int *sites, const int *places,
                                     const double *sines, const double *delays, Mode *modes, int batch) {
    long long frame = thread_number();
    if (frame >= batch) return;
    int seeds[SEEDS], count = 0;
    for (int seed = 0; seed < SEEDS; seed++) {
        int best = -1;
        float most = 0;
        for (int i = 0; i < (seed < PROPOSED_SEEDS ? VALID : SEARCHED); i++) {
            float value = seed < PROPOSED_SEEDS ? proposals[frame * VALID + i] : scans[frame * SITES + sites[i]].y;
            bool eligible = best < 0 || value > most;
            for (int s = 0; eligible && s < count; s++) {
                int rows = places[i] / WINDOW_COLUMNS - places[seeds[s]] / WINDOW_COLUMNS, columns = places[i] % WINDOW_COLUMNS - places[seeds[s]] % WINDOW_COLUMNS;
                eligible = rows * rows > 1 || columns * columns > 1;
            }
            if (eligible) best = i, most = value;
        }
        if (best >= 0) seeds[count++] = best;
        modes[frame * SEEDS + seed] = best < 0 ? Mode{0, 0, -1e30} : Mode{sines[best], delays[best], 0};
    }
}

// A thread for each frame: s and t of likelihood.py, (batch, 2, entries). They are zero with no suppression.
extern "C" __global__ void fitted_away(const float2 *statics, const float2 *correction, const float *pilots, float2 *removed, int batch) {
    long long frame = thread_number();
    if (frame >= batch) return;
    statics += frame * ENTRIES, removed += 2 * frame * ENTRIES;
    double power = 0, first = 0, second = 0;
    for (int i = 0; i < ENTRIES; i++) {
        float2 x = multiply(statics[i], correction[i]);
        double square = (double)x.x * x.x + (double)x.y * x.y, k = pilots[i % PILOTS];
        power += square, first += square * k, second += square * k * k;
    }
    float middle = first / fmax(power, 1e-60), scale = 1 / sqrt(fmax(power, 1e-60)), slope = 1 / sqrt(fmax(second - middle * first, 1e-60));
    for (int i = 0; i < ENTRIES; i++) {
        float2 x = multiply(statics[i], correction[i]);
        removed[i] = times(x, scale), removed[ENTRIES + i] = times(times(float2{-x.y, x.x}, slope), pilots[i % PILOTS] - middle);
    }
}

__device__ inline float log_slope(float a) { return 2 * a * a / sqrtf(1 + 4 * a * a); }
__device__ inline float2 rotation(const Fit &fit, int n) { return phasor(-(fit.phase + fit.offset * (n - MIDDLE))); }

__device__ inline Fit fit_phase(const float2 *matched, float offset, bool drifts, float *signs) {
    float2 squares = {0, 0};
    for (int n = 0; n < SYMBOLS; n++) squares = multiply_add(multiply(matched[n], matched[n]), phasor(-2 * offset * (n - MIDDLE)), squares);
    Fit fit = {0, 0, 0, atan2f(squares.y, squares.x) / 2, offset, 0};
    float power = 0;
    for (int n = 0; n < SYMBOLS; n++) power += powf(multiply(matched[n], rotation(fit, n)).x, 2);
    fit.amplitude = sqrtf(fmaxf(power / SYMBOLS - 0.5f, LEAST_AMPLITUDE * LEAST_AMPLITUDE));
    for (int step = 0;; step++) {
        float drive = 0, certainty = 0, turn = 0, drift = 0, balance = 0, a = fit.amplitude, mean = fit.lost_mean;
        double log_cosh = 0;
        for (int n = 0; n < SYMBOLS; n++) {
            float2 aligned = multiply(matched[n], rotation(fit, n));
            float argument = 2 * a * (aligned.x + a * mean), sign = signs[n] = tanhf(argument);
            log_cosh += fabsf(argument) + logf((1 + expf(-2 * fabsf(argument))) / 2);
            balance += sign, drive += sign * aligned.x, certainty += sign * sign / SYMBOLS, turn += sign * aligned.y, drift += sign * aligned.y * (n - MIDDLE);
        }
        if (step == SYMBOL_STEPS) {
            fit.information = 2 * SYMBOLS * a * a * fmaxf(certainty, 0.1f) * (1 - mean * mean);
            float width = sqrtf(2 * PI / fit.information), share = fminf(width / PI, 1) * fminf(sqrtf(PI / SYMBOLS) / log_slope(a) / LOG_AMPLITUDE_SPAN, 1);
            if (drifts) share *= OFFSET_ODDS * fminf(width / sqrtf(TIME_VARIANCE) / (2 * OFFSET_LIMIT), 1);
            fit.log_evidence = log_cosh - (double)SYMBOLS * a * a * (1 + mean * mean) + logf(share);
            return fit;
        }
        if (SUPPRESSED && !drifts) fit.lost_mean = clamp(balance / SYMBOLS, 2.0f / SYMBOLS - 1, 1 - 2.0f / SYMBOLS);
        float left = 1 - fit.lost_mean * fit.lost_mean;
        fit.amplitude = fmaxf(drive / (SYMBOLS * left), LEAST_AMPLITUDE);
        float curvature = SYMBOLS * fit.amplitude * fmaxf(certainty, 0.3f) * left;
        fit.phase += turn / curvature, fit.offset += drifts * drift / (curvature * TIME_VARIANCE);
    }
}

__device__ inline bool is_odd(const Fit &fit, const float2 *matched, const float *signs) {
    float misfit = 0, balance = 0, same = 0, squares = 0, cubes = 0;
    for (int n = 0; n < SYMBOLS; n++) {
        float2 aligned = multiply(matched[n], rotation(fit, n));
        misfit += square_of(float2{aligned.x - fit.amplitude * ((signs[n] > 0) - (signs[n] < 0) - fit.lost_mean), aligned.y});
        balance += signs[n], squares += aligned.x * aligned.x, cubes += aligned.x * aligned.x * aligned.x, same += n ? signs[n] * signs[n - 1] : 0;
    }
    if (misfit / SYMBOLS > 1 + 4.5f / sqrtf(SYMBOLS) + 0.1f * fit.amplitude * fit.amplitude) return true;
    if (!SUPPRESSED) return fabsf(balance) > 0.6f * SYMBOLS;
    return fabsf(cubes) * sqrtf(SYMBOLS) > (fit.log_evidence > FAINT_EVIDENCE ? 0.8f : 1.3f) * squares * sqrtf(squares) || same > 0.6f * (SYMBOLS - 1);
}

// A matched output, scaled so that its noise is white again after suppression.
__device__ inline float2 restored(float2 value, float2 u, float2 v) {
    float across = fmaxf(1 - square_of(u), LEAST_KEPT), along = fmaxf(across - square_of(v), LEAST_KEPT);
    float extra = (1 / sqrtf(along) - 1 / sqrtf(across)) / (square_of(v) + 1e-30f);
    return plus(times(value, 1 / sqrtf(across)), times(v, multiply(conjugate(v), value).x * extra));
}

// The matched filter's entry i.
__device__ inline float2 match(const Mode &mode, const float *pilots, int i) {
    double turns = mode.delay * pilots[i % PILOTS] - SPACING * mode.sine * (i / PILOTS - (ANTENNAS - 1) / 2.0);
    return times(phasor(2 * PI * (turns - floor(turns))), 1 / sqrtf(ENTRIES));
}

// One scoring step. `matched` is (3, symbols + 2): the filter and its two slopes, on each symbol and then on s and t.
// Returns whether the mode has settled.
__device__ inline bool score(Mode &mode, const float2 (*matched)[SYMBOLS + 2], const Fit &fit, const float *signs, double noise_power) {
    const float2 u = matched[0][SYMBOLS], v = matched[0][SYMBOLS + 1];
    const float2 alpha = restored(times(conjugate(rotation(fit, SYMBOLS / 2)), fit.amplitude), u, v);
    const float square = fit.amplitude * fit.amplitude, weight = fit.information / square;
    float step[2], moved = 0;
    for (int axis = 0; axis < 2; axis++) {
        const float2 *sloped = matched[axis + 1];
        const float variance = axis ? PILOT_VARIANCE : (ANTENNAS * ANTENNAS - 1) / 12.0f, reach = 2.0f / (axis ? PILOT_SPAN : ANTENNAS);
        double gradient = 0;
        for (int n = 0; n < SYMBOLS; n++)
            gradient += 2 * signs[n] * multiply(conjugate(restored(times(conjugate(rotation(fit, n)), fit.amplitude), u, v)), sloped[n]).y / sqrt(noise_power);
        float by_gain = multiply(conjugate(u), sloped[SYMBOLS]).y, by_slope = multiply(conjugate(alpha), sloped[SYMBOLS + 1]).y;
        gradient += weight * (square_of(alpha) * by_gain + multiply(conjugate(alpha), v).x * by_slope);
        float2 confused = plus(multiply(float2{-u.y, u.x}, multiply(alpha, conjugate(sloped[SYMBOLS]))), times(v, by_slope));
        float kept = square_of(alpha) * (variance - square_of(sloped[SYMBOLS])) - by_slope * by_slope - square_of(restored(confused, u, v));
        mode.information[axis] = weight * fmaxf(kept, LEAST_KEPT * square * variance);
        step[axis] = clamp(gradient / mode.information[axis], -reach, reach);
        moved += mode.information[axis] * step[axis] * step[axis];
    }
    const double ratio = 1 / noise_power;
    mode.log_evidence = fit.log_evidence + (double)SYMBOLS * ENTRIES * (log(ratio) + 1 - ratio);
    mode.amplitude = sqrtf(square_of(alpha)), mode.noise_rms = sqrt(noise_power), mode.fit = fit;
    mode.sine += step[0] / (2 * PI * SPACING), mode.delay -= step[1] / (2 * PI);
    return moved < 0.1f;
}

// A block for each seed of each frame. `filters` is scratch, (batch, seeds, entries), and `all_signs` is (batch, seeds, symbols).
extern "C" __global__ void climb(const float2 *frames, const float2 *correction, const double *levels, const float2 *removed,
                                 const float *pilots, float2 *filters, Mode *modes, float *all_signs) {
    __shared__ float2 matched[3][SYMBOLS + 2];
    __shared__ float tests[2 * SYMBOLS], drifting_signs[SYMBOLS];
    __shared__ double noise_power;
    __shared__ bool settled;
    const long long frame = blockIdx.x / SEEDS;
    const float root = root_scale(levels[frame]);
    Mode &mode = modes[blockIdx.x];
    float *signs = all_signs + (long long)blockIdx.x * SYMBOLS;
    filters += (long long)blockIdx.x * ENTRIES;
    if (threadIdx.x == 0) settled = mode.log_evidence < 0;
    __syncthreads();
    for (int step = 0; step < GEOMETRY_STEPS && !settled; step++) {
        for (int i = threadIdx.x; i < ENTRIES; i += THREADS) filters[i] = match(mode, pilots, i);
        __syncthreads();
        for (int n = threadIdx.x; n < SYMBOLS + 2; n += THREADS) {
            float2 sums[3] = {{0, 0}, {0, 0}, {0, 0}};
            for (int i = 0; i < ENTRIES && root > 0; i++) {
                float2 x = n < SYMBOLS ? sample(frames + (frame * SYMBOLS + n) * ENTRIES, correction, root, i) : removed[(2 * frame + n - SYMBOLS) * ENTRIES + i];
                x = multiply(x, filters[i]);
                sums[0] = plus(sums[0], x), sums[1] = plus(sums[1], times(x, i / PILOTS - (ANTENNAS - 1) / 2.0f)), sums[2] = plus(sums[2], times(x, pilots[i % PILOTS]));
            }
            for (int f = 0; f < 3; f++) matched[f][n] = sums[f];
        }
        __syncthreads();
        if (threadIdx.x == 0) {
            double residual = (double)SYMBOLS * ENTRIES;
            for (int n = 0; n < SYMBOLS; n++) residual -= square_of(matched[0][n] = restored(matched[0][n], matched[0][SYMBOLS], matched[0][SYMBOLS + 1]));
            noise_power = fmax(residual, LEAST_NOISE * SYMBOLS * ENTRIES) / ((double)SYMBOLS * (ENTRIES - 1));
            for (int n = 0; n < SYMBOLS; n++) matched[0][n] = times(matched[0][n], 1 / sqrt(noise_power));
        }
        __syncthreads();
        for (int trial = threadIdx.x; trial < 2 * SYMBOLS; trial += THREADS) {
            float2 sum = {0, 0};
            float offset = OFFSET_LIMIT * (2.0f * trial / (2 * SYMBOLS - 1) - 1);
            for (int n = 0; n < SYMBOLS; n++) sum = multiply_add(multiply(matched[0][n], matched[0][n]), phasor(-2 * offset * (n - MIDDLE)), sum);
            tests[trial] = square_of(sum);
        }
        __syncthreads();
        if (threadIdx.x == 0) {
            int best = 0;
            for (int trial = 1; trial < 2 * SYMBOLS; trial++) best = tests[trial] > tests[best] ? trial : best;
            Fit fit = fit_phase(matched[0], 0, false, signs);
            Fit drifting = fit_phase(matched[0], OFFSET_LIMIT * (2.0f * best / (2 * SYMBOLS - 1) - 1), true, drifting_signs);
            for (int n = 0; drifting.log_evidence > fit.log_evidence && n < SYMBOLS; n++) signs[n] = drifting_signs[n];
            if (drifting.log_evidence > fit.log_evidence) fit = drifting;
            mode.odd = is_odd(fit, matched[0], signs);
            settled = score(mode, matched, fit, signs, noise_power);
        }
        __syncthreads();
    }
}

__device__ inline int best_seed(const Mode *modes) {
    int best = 0;
    for (int seed = 1; seed < SEEDS; seed++) best = modes[seed].log_evidence > modes[best].log_evidence ? seed : best;
    return best;
}

// A block for each frame. `channels` (batch, 2, entries) becomes the tag's whole channel, and that less the best path.
// `leftovers` (batch, 4) starts as the energy explained, the energy of the rest, and the noise power.
extern "C" __global__ void tag_channel(const float2 *frames, const float2 *correction, const double *levels, const float2 *removed,
                                       const float *pilots, const Mode *modes, const float *all_signs, float2 *channels, double *leftovers) {
    __shared__ float2 weights[SYMBOLS];
    const long long frame = blockIdx.x, best = frame * SEEDS + best_seed(modes + frame * SEEDS);
    const Mode &mode = modes[best];
    const float *signs = all_signs + best * SYMBOLS, root = root_scale(levels[frame]);
    channels += 2 * frame * ENTRIES, removed += 2 * frame * ENTRIES;
    for (int n = threadIdx.x; n < SYMBOLS; n += THREADS) {
        float norm = 0;
        for (int other = 0; other < SYMBOLS; other++) norm += powf(signs[other] - mode.fit.lost_mean, 2);
        weights[n] = times(phasor(-mode.fit.offset * (n - MIDDLE)), (signs[n] - mode.fit.lost_mean) / fmaxf(sqrtf(norm), 1e-30f));
    }
    __syncthreads();
    for (int i = threadIdx.x; i < ENTRIES; i += THREADS) {
        float2 sum = {0, 0};
        for (int n = 0; n < SYMBOLS && root > 0; n++) sum = multiply_add(weights[n], sample(frames + (frame * SYMBOLS + n) * ENTRIES, correction, root, i), sum);
        channels[i] = sum, channels[ENTRIES + i] = match(mode, pilots, i);
    }
    __syncthreads();
    if (threadIdx.x == 0) {
        float2 *rest = channels + ENTRIES, own = {0, 0}, u = {0, 0}, v = {0, 0};
        double energy = 0, left = 0, total = (double)SYMBOLS * ENTRIES;
        for (int i = 0; i < ENTRIES; i++) {
            own = multiply_add(rest[i], channels[i], own), u = multiply_add(rest[i], removed[i], u), v = multiply_add(rest[i], removed[ENTRIES + i], v);
            energy += square_of(channels[i]);
        }
        const float2 white = restored(own, u, v), alpha = restored(white, u, v);
        for (int i = 0; i < ENTRIES; i++) {
            float2 lost = plus(multiply(multiply(alpha, conjugate(u)), removed[i]), times(removed[ENTRIES + i], multiply(alpha, conjugate(v)).x));
            left += square_of(rest[i] = plus(minus(channels[i], multiply(alpha, conjugate(rest[i]))), lost));
        }
        const double noise = fmax(total - energy, LEAST_NOISE * total) / (ENTRIES * fmax(SYMBOLS - 1.0 - SUPPRESSED, 1.0));
        leftovers[4 * frame] = square_of(white) / noise, leftovers[4 * frame + 1] = left / noise - ENTRIES, leftovers[4 * frame + 2] = noise;
    }
}

// A thread for each of (batch, sites): the energy there of the tag's channel, and of what its path leaves.
extern "C" __global__ void project_channels(const float2 *channels, const float2 *by_sine, const float2 *by_delay, float2 *energies, int batch) {
    long long thread = thread_number(), frame = thread / SITES;
    if (frame >= batch) return;
    float2 sums[2] = {{0, 0}, {0, 0}};
    for (int i = 0; i < ENTRIES; i++) {
        float2 weight = multiply(by_sine[thread % SITES / COLUMNS * ANTENNAS + i / PILOTS], by_delay[i % PILOTS * COLUMNS + thread % COLUMNS]);
        for (int part = 0; part < 2; part++) sums[part] = multiply_add(weight, channels[(2 * frame + part) * ENTRIES + i], sums[part]);
    }
    energies[thread] = float2{square_of(sums[0]), square_of(sums[1])};
}

// A thread for each frame. `leftovers` becomes leftover.py's: explained, unexplained, blur, and whether there is more.
extern "C" __global__ void judge(const float2 *scans, const float2 *energies, const int *sites, const Mode *modes, double *leftovers, int batch) {
    long long frame = thread_number();
    if (frame >= batch) return;
    const Mode &mode = modes[frame * SEEDS + best_seed(modes + frame * SEEDS)];
    double *out = leftovers + 4 * frame, explained = out[0], rest = out[1], noise = out[2];
    float peak = 0, other = 0, outside = 0;
    for (int i = 0; i < SITES; i++) {
        const float2 scan = scans[frame * SITES + sites[i]], energy = energies[frame * SITES + sites[i]];
        peak = fmaxf(peak, energy.y);
        if (i < SEARCHED) other = fmaxf(other, scan.x - energy.x);
        else outside = fmaxf(outside, scan.y);
    }
    const bool weak = mode.fit.log_evidence < SURE_EVIDENCE;
    out[1] = fmax(rest - 3 * sqrt((double)ENTRIES), 0.0), out[2] = 1 + fmax(peak / noise - PATH_THRESHOLD, 0.0);
    out[3] = peak / noise > PATH_THRESHOLD + SLIGHT_PATH * explained || rest > 4.5 * sqrt((double)ENTRIES) + 10 * SLIGHT_PATH * explained ||
             other / noise > WINDOW_THRESHOLD + 1e-4 * explained || mode.odd ||
             (weak && outside / noise > WHOLE_THRESHOLD);
}
