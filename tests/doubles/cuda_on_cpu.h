// Runs CUDA kernels on the CPU. A kernel with a barrier becomes a coroutine, and a block's threads take turns.
#include <coroutine>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <utility>
#include <vector>

struct alignas(8) float2 { float x, y; };
static struct { unsigned x; } threadIdx, blockIdx;
static std::vector<std::pair<unsigned, std::coroutine_handle<>>> waiting;

template <class... Arguments> struct std::coroutine_traits<void, Arguments...> {
    struct promise_type {
        void get_return_object() {}
        std::suspend_never initial_suspend() { return {}; }
        std::suspend_never final_suspend() noexcept { return {}; }
        void return_void() {}
        void unhandled_exception() { abort(); }
    };
};

struct Barrier : std::suspend_always {
    void await_suspend(std::coroutine_handle<> thread) { waiting.emplace_back(threadIdx.x, thread); }
};

#define __global__
#define __device__
#define __shared__ static
#define __syncthreads() co_await Barrier{}

// A GPU promises no order, so odd blocks run their threads backwards: a missing barrier then shows.
template <class... Arguments, size_t... I>
void launch(void (*kernel)(Arguments...), unsigned blocks, unsigned threads, void **values, std::index_sequence<I...>) {
    for (blockIdx.x = 0; blockIdx.x < blocks; blockIdx.x++) {
        for (unsigned i = 0; i < threads; i++) {
            threadIdx.x = blockIdx.x % 2 ? threads - 1 - i : i;
            kernel(*(Arguments *)values[I]...);
        }
        while (!waiting.empty()) {
            if (waiting.size() != threads) fputs("not every thread reached the barrier\n", stderr), abort();
            for (auto [index, thread] : std::exchange(waiting, {})) threadIdx.x = index, thread.resume();
        }
    }
}

template <class... Arguments> auto indices(void (*)(Arguments...)) { return std::index_sequence_for<Arguments...>{}; }

#define EXPORT(kernel)                                                               \
    extern "C" void launch_##kernel(unsigned blocks, unsigned threads, void **values) { \
        launch(kernel, blocks, threads, values, indices(kernel));                    \
    }
