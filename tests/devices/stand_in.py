"""A stand-in for a GPU: torch's spare device type, whose tensors keep real values on the CPU.

It refuses what a GPU refuses, so a tensor that is left on the wrong device raises. Importing it changes torch for the
whole process, so it runs in a process of its own. It shows nothing of streams, NCCL, rounding or speed.
"""

import contextlib
import functools
import sys
import types

import torch
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("mock")
DEVICE, CPU = torch.device("mock", 0), torch.device("cpu")
imitated = {"device": "cuda"}
syncs = []  # each call so far that would make the host wait for the device
uploads = []  # the shape of each tensor that was copied to it
operations = []  # each call that would launch work on it


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, real):
        if imitated["device"] == "mps" and real.dtype == torch.float64:
            raise TypeError("MPS cannot hold float64")
        layout = {"strides": real.stride(), "storage_offset": real.storage_offset()}
        tensor = cls._make_wrapper_subclass(cls, real.shape, dtype=real.dtype, device=DEVICE, **layout)
        tensor.real_values = real
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operation, _, args=(), kwargs=None):
        return _compute(operation, *args, **(kwargs or {}))

    def numpy(self, *, force=False):
        if force:
            return self.cpu().numpy()
        raise TypeError("a tensor on a device has no NumPy view")

    def tolist(self):
        syncs.append("tolist")
        return self.real_values.tolist()

    def __format__(self, specification):
        return self.real_values.__format__(specification)

    def __repr__(self):
        return f"OnDevice({self.real_values!r})"


def _real(tensor):
    return getattr(tensor, "real_values", tensor)


def _mapped(change, value):
    """Change each tensor in an operation's arguments or output. torch's pytrees take longer than the operations."""
    if isinstance(value, torch.Tensor):
        return change(value)
    if isinstance(value, list):
        return [_mapped(change, part) for part in value]
    if isinstance(value, tuple):
        return tuple([_mapped(change, part) for part in value])
    return value


def _compute(operation, *args, **kwargs):
    """Check the call, make it on the real values, and put what it returns on the device that it belongs to."""
    inputs = []

    def taken(tensor):
        inputs.append(tensor)
        return _real(tensor)

    real_args, real_kwargs = _mapped(taken, args), {key: _mapped(taken, value) for key, value in kwargs.items()}
    name = operation.overloadpacket.__name__.removesuffix("_")
    if refusal := _mixes_devices(operation, name, args, kwargs, inputs) or _lacks_kernel(operation, name, args, kwargs):
        raise RuntimeError(f"{name} {refusal}")

    by_mask = name == "index" and any(isinstance(part, OnDevice) and part.dtype == torch.bool for part in args[1])
    to_host = kwargs.get("device") == CPU or (name == "copy" and not isinstance(args[0], OnDevice))
    # A blocking upload waits for the queue as a read does, and indexing by a CPU tensor makes one.
    sent = [part.shape for part in inputs if not isinstance(part, OnDevice) and name in ("copy", "index", "index_put")]
    uploads.extend(sent)
    if not operation.is_view and name not in ("empty", "empty_strided", "_unsafe_view"):
        operations.append(name)
    if (
        to_host
        or sent
        or by_mask
        or name in ("_local_scalar_dense", "nonzero", "equal", "masked_select")
        or "unique" in name
    ):
        syncs.append(name)

    stays = kwargs.get("device") != CPU
    output = operation(*real_args, **real_kwargs | ({"device": CPU} if kwargs.get("device") else {}))
    written = {id(_real(tensor)): tensor for tensor in inputs} if operation._schema.is_mutable else {}
    for tensor in written.values():
        if tensor.shape != _real(tensor).shape or tensor.stride() != _real(tensor).stride():  # it was resized in place
            with torch._C._DisableTorchDispatch():
                tensor.data = OnDevice(_real(tensor))

    def placed(real):
        if id(real) in written:
            return written[id(real)]
        return OnDevice(real) if stays else real

    return _mapped(placed, output)


def _mixes_devices(operation, name, args, kwargs, inputs):
    generator = kwargs.get("generator")
    if generator is not None and generator._cdata not in DeviceGenerator.made:
        return "got a generator of the CPU"
    on_cpu = [tensor for tensor in inputs if not isinstance(tensor, OnDevice)]
    if name == "copy" or not on_cpu:
        return None
    if name in ("index", "index_put", "_index_put_impl") and isinstance(args[0], OnDevice):
        on_cpu = [tensor for tensor in on_cpu if len(args) > 2 and tensor is args[2] and tensor.ndim]
    elif torch.Tag.pointwise in operation.tags or name in (
        "fill",
        "masked_fill",
        "index_fill",
        "where",
        "floor_divide",
    ):
        # A CPU tensor of no dimensions stands for a number, but cannot be written to.
        target = kwargs.get("out", args[0] if operation._schema.is_mutable else None)
        on_cpu = [tensor for tensor in on_cpu if tensor.ndim or tensor is target]
    return "got tensors on two devices" if on_cpu else None


def _lacks_kernel(operation, name, args, kwargs):
    if name in ("mm", "bmm", "mv", "dot", "addmm", "addmv", "baddbmm") and not args[0].is_floating_point():
        return "has no kernel for integers"
    if imitated["device"] == "mps":
        widened = kwargs.get("dtype") if name == "_to_copy" else args[0].dtype if name == "copy" else None
        if widened == torch.float64 or name in ("logcumsumexp", "cummax", "linalg_lstsq"):
            return "is not available on MPS"
    irreproducible = (
        name == "histc"
        or (name in ("median", "nanmedian") and len(args) > 1)
        or (name == "bincount" and len(args) > 1 and args[1] is not None)
        or (name == "cumsum" and args[0].is_floating_point())
        or (name == "scatter_reduce" and args[4] == "prod")
        or name == "kthvalue"
    )
    return "is not deterministic" if irreproducible and torch.are_deterministic_algorithms_enabled() else None


class DeviceGenerator(torch.Generator):
    """A backend written in Python has no generator, so this one runs on the CPU under the device's name."""

    made: dict = {}  # noqa: RUF012

    def __new__(cls, device="cpu"):
        generator = super().__new__(cls, CPU)
        generator.named = torch.device(device)
        if generator.named != CPU:
            cls.made[generator._cdata] = generator
        return generator

    @property
    def device(self):
        return self.named


torch.Generator = DeviceGenerator

# These operations make a tensor from none, so no tensor's class can catch them.
_factories = torch.library.Library("aten", "IMPL")
for _packet, _overloads in {
    "empty": ["memory_format"],
    "empty_strided": ["default"],
    "copy_": ["default"],
    "arange": ["default", "start", "start_step"],
    "eye": ["default", "m"],
    "linspace": ["default"],
    "logspace": ["default"],
}.items():
    for _overload in _overloads:
        _operation = getattr(getattr(torch.ops.aten, _packet), _overload)
        _factories.impl(_operation, functools.partial(_compute, _operation), "PrivateUse1")


def _package_functions():
    for name, module in list(sys.modules.items()):
        for member in vars(module).values() if name.startswith("torch_adacrr") else ():
            for function in vars(member).values() if isinstance(member, type) else [member]:
                if isinstance(function, types.FunctionType) and function.__module__.startswith("torch_adacrr"):
                    yield function


@contextlib.contextmanager
def as_mps():
    """Refuse float64, and have the package take the stand-in's name wherever it looks for "mps"."""
    originals = {function: function.__code__ for function in _package_functions()}
    for function, code in originals.items():
        constants = [DEVICE.type if constant == "mps" else constant for constant in code.co_consts]
        function.__code__ = code.replace(co_consts=tuple(constants))
    imitated["device"] = "mps"
    try:
        yield
    finally:
        imitated["device"] = "cuda"
        for function, code in originals.items():
            function.__code__ = code
