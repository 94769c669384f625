// Counts what torch's CPU allocator has handed out, as torch.cuda.max_memory_allocated does on a GPU.
#include <c10/core/CPUAllocator.h>

#include <algorithm>
#include <cstdlib>
#include <cstring>
#include <mutex>
#include <utility>

namespace {

constexpr size_t kHeader = 64;  // holds the size, and keeps torch's alignment
std::mutex counting;
int64_t live, peak;

void count(int64_t bytes) {
    const std::lock_guard lock(counting);
    peak = std::max(peak, live += bytes);
}

void release(void* data) {
    if (!data) return;
    void* block = static_cast<char*>(data) - kHeader;
    count(-*static_cast<int64_t*>(block));
    std::free(block);
}

struct Counter : c10::Allocator {
    c10::DataPtr allocate(size_t size) override {
        void* block = std::aligned_alloc(kHeader, (size + 2 * kHeader - 1) / kHeader * kHeader);
        count(*static_cast<int64_t*>(block) = size);
        void* data = static_cast<char*>(block) + kHeader;
        return {data, data, release, c10::DeviceType::CPU};
    }

    c10::DeleterFnPtr raw_deleter() const override { return release; }
    void copy_data(void* to, const void* from, size_t size) const override { std::memcpy(to, from, size); }
};

[[maybe_unused]] const bool installed = (c10::SetCPUAllocator(new Counter, 1), true);

}  // namespace

extern "C" int64_t live_bytes() { return live; }

// Since the last call.
extern "C" int64_t peak_bytes() {
    const std::lock_guard lock(counting);
    return std::exchange(peak, live);
}
