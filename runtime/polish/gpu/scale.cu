// Between conditioned frames and the separation graph, which takes them corrected and at unit RMS.

// A block for each frame: its RMS after correction. Double precision holds the square of any float.
extern "C" __global__ void measure_level(const float2 *frames, const float2 *correction, double *levels) {
    __shared__ double parts[THREADS];
    frames += (long long)blockIdx.x * SYMBOLS * ENTRIES;
    double sum = 0;
    for (int i = threadIdx.x; i < SYMBOLS * ENTRIES; i += THREADS) {
        const float2 x = multiply(frames[i], correction[i % ENTRIES]);
        sum += (double)x.x * x.x + (double)x.y * x.y;
    }
    parts[threadIdx.x] = sum;
    for (unsigned half = THREADS / 2; half > 0; half /= 2) {
        __syncthreads();
        if (threadIdx.x < half) parts[threadIdx.x] += parts[threadIdx.x + half];
    }
    if (threadIdx.x == 0) levels[blockIdx.x] = sqrt(parts[0] / (SYMBOLS * ENTRIES));
}

// A thread for each sample. A frame that is empty or not finite becomes zeros.
extern "C" __global__ void to_unit_level(const float2 *frames, const float2 *statics, const float2 *correction,
                                         const double *levels, float2 *unit_frames, float2 *unit_statics, int batch) {
    const long long thread = thread_number(), symbol = thread / ENTRIES, frame = symbol / SYMBOLS;
    if (frame >= batch) return;
    const int entry = thread % ENTRIES;
    const float level = levels[frame];
    const bool usable = level > LEAST_LEVEL && level < 1 / LEAST_LEVEL;
    const float2 zero = {0, 0}, factor = correction[entry];
    unit_frames[thread] = usable ? times(multiply(frames[thread], factor), 1 / level) : zero;
    if (symbol % SYMBOLS == 0)
        unit_statics[frame * ENTRIES + entry] =
            usable ? times(multiply(statics[frame * ENTRIES + entry], factor), 1 / level) : zero;
}

// A thread for each sample: adds the part of a tag that suppression took away, which is a waveform times its channel.
extern "C" __global__ void put_back(float2 *frames, const float2 *waveforms, const float2 *channels,
                                    const float2 *correction, const double *levels, int batch) {
    const long long thread = thread_number(), symbol = thread / ENTRIES, frame = symbol / SYMBOLS;
    if (frame >= batch) return;
    const int entry = thread % ENTRIES;
    const float2 inverse = times(conjugate(correction[entry]), (float)levels[frame] / square_of(correction[entry]));
    frames[thread] =
        multiply_add(multiply(waveforms[symbol], channels[frame * ENTRIES + entry]), inverse, frames[thread]);
}
