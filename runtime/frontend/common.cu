// What every CUDA source here starts with. Every launch is one-dimensional, with THREADS threads a block. No header is
// included, so NVRTC needs none.

#define ENTRIES (ANTENNAS * PILOTS)
#define PI 3.14159265358979323846

__device__ inline long long thread_number() { return (long long)blockIdx.x * THREADS + threadIdx.x; }

__device__ inline float2 multiply_add(float2 a, float2 b, float2 sum) {
    sum.x += a.x * b.x - a.y * b.y;
    sum.y += a.x * b.y + a.y * b.x;
    return sum;
}

__device__ inline float2 multiply(float2 a, float2 b) { return multiply_add(a, b, float2{0, 0}); }

__device__ inline float2 conjugate(float2 a) { return float2{a.x, -a.y}; }
__device__ inline float2 times(float2 a, float b) { return float2{a.x * b, a.y * b}; }
__device__ inline float2 plus(float2 a, float2 b) { return float2{a.x + b.x, a.y + b.y}; }
__device__ inline float2 minus(float2 a, float2 b) { return float2{a.x - b.x, a.y - b.y}; }
__device__ inline float square_of(float2 a) { return a.x * a.x + a.y * a.y; }
__device__ inline float2 phasor(float phase) { return float2{cosf(phase), sinf(phase)}; }
__device__ inline float clamp(float x, float low, float high) { return fminf(fmaxf(x, low), high); }

