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
void run(const std::string& layout, const std::array<Tensors, kGrad>& stored, const Tensors& grads,
         const std::array<float, 7>& scalars, const std::optional<at::Tensor>& grad_scale) {
    const AdamWCall call = adamw_call(layout, stored, grads, scalars, grad_scale, at::kCUDA);
    const c10::cuda::CUDAGuard on_device(call.device);
    C10_CUDA_CHECK(kLaunch(call.spans.data(), call.spans.size(), call.step, c10::cuda::getCurrentCUDAStream()));
}

at::Tensor sum_of_squares(const Tensors& grads) {
    const std::vector<Span> spans = grad_spans(grads, at::kCUDA);
    const c10::cuda::CUDAGuard on_device(grads[0].device());
    const at::Tensor sums = at::zeros({kCudaPartialSums}, grads[0].options().dtype(at::kDouble));
    C10_CUDA_CHECK(launch_sum_of_squares(spans.data(), spans.size(), grad_type_of(grads[0]),
                                         static_cast<double*>(sums.data_ptr()), c10::cuda::getCurrentCUDAStream()));
    return sums.sum();
}

}  // namespace

PYBIND11_MODULE(TORCH_EXTENSION_NAME, module) {
    module.def("adamw", run<launch_adamw>);
    module.def("stream", run<launch_stream>);
    module.def("sum_of_squares", sum_of_squares);
}

}  // namespace collage
