// The CUDA op: launches on the tensors' device and on torch's current stream there.
#include <ATen/ops/zeros.h>
#include <c10/cuda/CUDAException.h>
#include <c10/cuda/CUDAGuard.h>
#include <c10/cuda/CUDAStream.h>

#include "cuda_kernels.h"
#include "tensors.h"

namespace collage {
namespace {

template <auto kLaunch>
void run(pybind11::object arguments) {
    Call call = checked_call(arguments, at::kCUDA);
    const c10::cuda::CUDAGuard on_device(call.device);
    at::Tensor partial_sums;
    if (call.sums) {
        partial_sums = at::zeros({kSums, kCudaMeasuringThreads}, call.sums->options());
        call.step.sums = static_cast<double*>(partial_sums.data_ptr());
    }
    C10_CUDA_CHECK(kLaunch(call.spans.data(), call.spans.size(), call.step, c10::cuda::getCurrentCUDAStream()));
    if (call.sums) call.sums->add_(partial_sums.sum(1));
}

at::Tensor sum_of_squares(const Tensors& grads) {
    const std::vector<Span> spans = grad_spans(grads, at::kCUDA);
    const c10::cuda::CUDAGuard on_device(grads[0].device());
    const at::Tensor sums = at::zeros({kCudaPartialSums}, grads[0].options().dtype(at::kDouble));
    C10_CUDA_CHECK(launch_sum_of_squares(spans.data(), spans.size(), grad_format(grads[0]),
                                         static_cast<double*>(sums.data_ptr()), c10::cuda::getCurrentCUDAStream()));
    return sums.sum();
}

}  // namespace

PYBIND11_MODULE(TORCH_EXTENSION_NAME, module) {
    module.def("update", run<launch_update>);
    module.def("stream", run<launch_stream>);
    module.def("sum_of_squares", sum_of_squares);
}

}  // namespace collage
