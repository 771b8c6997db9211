"""CUDA's rules without a GPU. Tensors stay on the CPU, and a tag on their storage says CUDA."""

import torch
from torch.overrides import TorchFunctionMode

GPU, CPU = torch.device("cuda", 0), torch.device("cpu")
# These may take tensors of both devices. Their result is on that of the first.
ACROSS_DEVICES = {"copy_", "new_tensor", "expand_as", "view_as", "reshape_as", "tensor_split"}
UNCHECKED = {"_parse_to", "_has_compatible_shallow_copy_type", "__set__", "device"}
WITHOUT_SCALARS = {"cat", "stack", "hstack", "vstack", "searchsorted"}  # Others take a CPU scalar.
PRODUCTS = {"matmul", "mm", "bmm", "mv", "dot", "einsum", "tensordot"}  # CUDA has none of integers.


def memory_of(tensor):
    return tensor.untyped_storage() if tensor.layout == torch.strided else tensor


def is_on_gpu(tensor):
    return getattr(memory_of(tensor), "is_on_gpu", False)


def tensors_in(value):
    if isinstance(value, torch.Tensor):
        return [value]
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return [tensor for part in value for tensor in tensors_in(part)]
    return []


def tagged(result):
    for tensor in tensors_in(result):
        memory_of(tensor).is_on_gpu = True
    return result


class FakeGpu(TorchFunctionMode):
    def __torch_function__(self, function, types, arguments=(), keywords=None):
        name, keywords = function.__name__, dict(keywords or {})
        if name == "__get__":
            return self.attribute(function, *arguments)
        if name in UNCHECKED:
            return function(*arguments, **keywords)
        if name in ("to", "cpu", "cuda"):
            return self.moved(name, *arguments, **keywords)
        given = tensors_in([arguments, keywords])
        on_gpu = any(map(is_on_gpu, given))
        if keywords.get("device") is not None:
            wanted, keywords["device"] = torch.device(keywords["device"]).type == "cuda", CPU
            result = function(*arguments, **keywords)
            result = result if given and is_on_gpu(result) == wanted else self.copy(result)
            return tagged(result) if wanted else result
        if name in ACROSS_DEVICES:
            on_gpu = is_on_gpu(given[0])
        elif on_gpu:
            self.check(name, arguments, keywords, given)
        result = function(*arguments, **keywords)
        return tagged(result) if on_gpu else result

    def check(self, name, arguments, keywords, given):
        if name in ("numpy", "__array__") and not keywords.get("force"):
            raise TypeError("can't convert a CUDA tensor to NumPy")
        if name in PRODUCTS and not given[0].is_floating_point() and not given[0].is_complex():
            raise RuntimeError(f"{name} of integers is not implemented on CUDA")
        if name == "linalg_lstsq" and keywords.get("driver") not in (None, "gels"):
            raise RuntimeError("lstsq has only the driver gels on CUDA")
        if name in ("__getitem__", "__setitem__"):
            indices = [index for index in tensors_in(arguments[1]) if index.dim()]
            if not is_on_gpu(given[0]) and any(map(is_on_gpu, indices)):
                raise RuntimeError("indices should be on the CPU, or on the tensor's device")
            # Indices may be on the CPU, and a value is copied across into a plain slice.
            given = [given[0], *tensors_in(arguments[2:])] if indices else []
        strays = [t for t in given if not is_on_gpu(t) and (t.dim() or name in WITHOUT_SCALARS)]
        if strays and any(map(is_on_gpu, given)):
            raise RuntimeError(f"{name} expected all tensors to be on the same device")

    def attribute(self, getter, tensor):
        value, name = getter(tensor), getter.__self__.__name__
        if not is_on_gpu(tensor):
            return value
        faked = {"device": GPU, "is_cuda": True, "is_cpu": False}
        return faked[name] if name in faked else tagged(value)

    def moved(self, name, tensor, *arguments, **keywords):
        if name != "to":
            device, dtype = torch.device(name), None
        elif arguments and isinstance(arguments[0], torch.Tensor):
            device, dtype = GPU if is_on_gpu(arguments[0]) else CPU, arguments[0].dtype
        else:
            options = {key: value for key, value in keywords.items() if key != "copy"}
            device, dtype, *_ = torch._C._nn._parse_to(*arguments, **options)
        wanted = device.type == "cuda" if device else is_on_gpu(tensor)
        copies = wanted != is_on_gpu(tensor) or keywords.get("copy", False)
        result = tensor.to(dtype=dtype or tensor.dtype, copy=copies)
        return tagged(result) if wanted else result

    def copy(self, tensor):
        is_leaf = tensor.requires_grad and tensor.is_leaf
        return tensor.detach().clone().requires_grad_() if is_leaf else tensor.clone()
