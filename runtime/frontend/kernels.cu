// Scaling, projection and evidence statistics on a GPU. reference.py is the reference.
//
// Sizes and the scaler are macros, which cuda.py defines. common.cu goes before this file.

#define PAIRS ((ANTENNAS + 1) / 2)
#define SITES (ROWS * COLUMNS)
#define KNOTS (INTERVALS + 1)
#define ENCODER_INPUTS (SELF_NORMALISING ? 4 : 3)

struct Energy {
    double raw, scaled;  // double precision holds the square of any float
};

struct Scale {
    float factor;  // 0 for a frame that is not finite
    float top;     // no |r| of the frame exceeds this
};

// A block for each symbol of each frame.
extern "C" __global__ void measure(const float2 *frames, const float2 *correction, Energy *energies) {
    __shared__ Energy parts[THREADS];
    Energy sum = {0, 0};
    for (int i = threadIdx.x; i < ENTRIES; i += THREADS) {
        float2 x = multiply(frames[(long long)blockIdx.x * ENTRIES + i], correction[i]);
        double re = (x.x - MEAN_RE) * (1 / DEVIATION_RE), im = (x.y - MEAN_IM) * (1 / DEVIATION_IM);
        sum.raw += (double)x.x * x.x + (double)x.y * x.y;
        sum.scaled += re * re + im * im;
    }
    parts[threadIdx.x] = sum;
    for (unsigned half = THREADS / 2; half > 0; half /= 2) {
        __syncthreads();
        if (threadIdx.x < half) {
            parts[threadIdx.x].raw += parts[threadIdx.x + half].raw;
            parts[threadIdx.x].scaled += parts[threadIdx.x + half].scaled;
        }
    }
    if (threadIdx.x == 0) energies[blockIdx.x] = parts[0];
}

// One layer, its (inputs, outputs) weights followed by its bias. Returns where the next layer starts.
template <int INPUTS, int OUTPUTS, bool GELU>
__device__ inline const float *dense(const float *layer, const float *in, float *out) {
    for (int j = 0; j < OUTPUTS; j++) {
        float x = layer[INPUTS * OUTPUTS + j];
        for (int i = 0; i < INPUTS; i++) x += in[i] * layer[i * OUTPUTS + j];
        out[j] = GELU ? 0.5f * x * (1 + erff(x * 0.70710678f)) : x;
    }
    return layer + (INPUTS + 1) * OUTPUTS;
}

// A thread for each knot of each frame's evidence table. The first also reports the frame's level and scale.
extern "C" __global__ void tabulate(const Energy *energies, const float *encoder, const float *gain_known,
                                    float *table, Scale *scales, double *levels, int batch) {
    long long thread = thread_number(), frame = thread / KNOTS;
    if (frame >= batch) return;
    double raw = 0, total = 0, peak = 0;
    for (int n = 0; n < SYMBOLS; n++) {
        Energy energy = energies[frame * SYMBOLS + n];
        raw += energy.raw;
        total += energy.scaled;
        peak = fmax(peak, energy.scaled);
    }
    bool finite = raw < 1e300;
    if (!finite) total = peak = 0;
    double rms = sqrt(fmax(total / (SYMBOLS * ENTRIES), POWER_FLOOR));
    double factor = fmin(fmax(rms, LEAST_RMS), GREATEST_RMS) / rms;
    float top = fmax(factor * sqrt(peak), 1e-12);
    if (thread % KNOTS == 0) {
        scales[frame] = Scale{finite ? (float)factor : 0.0f, top};
        levels[frame] = sqrt(raw / (SYMBOLS * ENTRIES));
    }

    float root = (float)(thread % KNOTS) / INTERVALS, magnitude = top * root * root;
    float zeta = SELF_NORMALISING ? *gain_known * log(rms) : log(rms * factor);
    float inputs[] = {magnitude, magnitude * magnitude, zeta, *gain_known}, first[HIDDEN], second[HIDDEN];
    encoder = dense<ENCODER_INPUTS, HIDDEN, true>(encoder, inputs, first);
    encoder = dense<HIDDEN, HIDDEN, true>(encoder, first, second);
    dense<HIDDEN, CHANNELS, false>(encoder, second, table + thread * CHANNELS);
}

// A thread for each of (batch, symbols, pairs of antennas, columns). `filters` is (pilots, columns). Antennas that mirror
// each other have conjugate weights, so their sum and their difference are written: (batch, symbols, pairs, 2, columns).
extern "C" __global__ void project_delay(const float2 *frames, const float2 *correction, const Scale *scales,
                                         const float2 *filters, float2 *folded, int batch) {
    long long thread = thread_number(), line = thread / COLUMNS, symbol = line / PAIRS, frame = symbol / SYMBOLS;
    if (frame >= batch) return;
    int column = thread % COLUMNS, pair = line % PAIRS;
    float factor = scales[frame].factor;
    float by_re = fminf(factor * (float)(1 / DEVIATION_RE), 1e38f), by_im = fminf(factor * (float)(1 / DEVIATION_IM), 1e38f);
    float2 sums[2] = {{0, 0}, {0, 0}};
    for (int side = 0; side < 2; side++)
        for (int k = 0, row = (side ? ANTENNAS - 1 - pair : pair) * PILOTS; k < PILOTS && factor > 0; k++) {
            float2 x = multiply(frames[symbol * ENTRIES + row + k], correction[row + k]);
            float2 scaled = {(x.x - (float)MEAN_RE) * by_re, (x.y - (float)MEAN_IM) * by_im};
            sums[side] = multiply_add(scaled, filters[k * COLUMNS + column], sums[side]);
        }
    folded[2 * line * COLUMNS + column] = plus(sums[0], sums[1]);
    folded[(2 * line + 1) * COLUMNS + column] = minus(sums[0], sums[1]);
}

// A thread for each of (batch, symbols, sites). `filters` is (rows, pairs), about the array's middle, and `phases` is
// (rows). `valid_rank` is a site's place among the valid sites, or -1. Writes where each |r| falls in the table, and r at
// the valid sites.
extern "C" __global__ void project_sine(const float2 *folded, const float2 *filters, const float2 *phases,
                                        const Scale *scales, const int *valid_rank, float *places, float2 *projections,
                                        int batch) {
    long long thread = thread_number(), symbol = thread / SITES, frame = symbol / SYMBOLS;
    if (frame >= batch) return;
    int site = thread % SITES, row = site / COLUMNS, column = site % COLUMNS;
    float2 r = {0, 0};
    folded += symbol * PAIRS * 2 * COLUMNS + column;
    for (int pair = 0; pair < PAIRS; pair++, folded += 2 * COLUMNS) {
        float2 weight = filters[row * PAIRS + pair], sum = folded[0], difference = folded[COLUMNS];
        r.x += weight.x * sum.x - weight.y * difference.y;
        r.y += weight.x * sum.y + weight.y * difference.x;
    }
    r = multiply(r, phases[row]);
    float place = sqrtf(sqrtf(r.x * r.x + r.y * r.y) / scales[frame].top) * INTERVALS;
    places[thread] = fminf(place, INTERVALS - 1e-3f);  // fminf also turns a NaN into a place inside the table
    if (valid_rank[site] >= 0) projections[(frame * VALID + valid_rank[site]) * SYMBOLS + symbol % SYMBOLS] = r;
}

__device__ inline float look_up(const float *table, float place) {
    int interval = (int)place;
    float start = table[interval * CHANNELS];
    return start + (place - interval) * (table[(interval + 1) * CHANNELS] - start);
}

// A thread for each of (batch, sites, channels).
extern "C" __global__ void pool_evidence(const float *places, const float *table, float *statistics, int batch) {
    long long thread = thread_number(), site = thread / CHANNELS, frame = site / SITES;
    if (frame >= batch) return;
    int channel = thread % CHANNELS;
    places += frame * SYMBOLS * SITES + site % SITES;
    table += frame * KNOTS * CHANNELS + channel;
    // Moments are taken about the first symbol's evidence, or a steady site's variance would cancel away.
    float origin = look_up(table, places[0]), sum = 0, square = 0, most = 0;
    for (int n = 1; n < SYMBOLS; n++) {
        float x = look_up(table, places[n * SITES]) - origin;
        sum += x;
        square += x * x;
        most = fmaxf(most, x);
    }
    float shift = sum / SYMBOLS, mean = origin + shift, variance = fmaxf(square / SYMBOLS - shift * shift, 0);
    float *out = statistics + site * 4 * CHANNELS + channel;
    out[0] = mean;
    out[CHANNELS] = variance + mean * mean;
    out[2 * CHANNELS] = origin + most;
    out[3 * CHANNELS] = sqrtf(variance + (float)VARIANCE_FLOOR);
}

// For fusion: add a batch of rows to the `earlier` rows summed so far, and write the mean of them all.
// A thread for each of a row's `width` values. Sums are double, so the frames' order leaves no trace.
extern "C" __global__ void accumulate(const float *rows, double *sums, float *means, int width, int batch,
                                      int earlier) {
    long long i = thread_number();
    if (i >= width) return;
    double sum = earlier ? sums[i] : 0;
    for (long long row = 0; row < batch; row++) sum += rows[row * width + i];
    sums[i] = sum;
    means[i] = (float)(sum / (earlier + batch));
}
