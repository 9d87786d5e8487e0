"""Torch's meta device as a stand-in for a GPU: it refuses stray CPU tensors.

It lists each wait for the device, and each copy to it from the host, even one that does not wait.
Its tensors hold no values. Whatever is fetched from it reads 1, so that a whole command can run.
"""

import traceback
from contextlib import ExitStack

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

META = torch.device("meta")
aten = torch.ops.aten


class StandIn(ExitStack):
    def __enter__(self):
        self.waits = []  # the line of each
        self.copies = []
        self.enter_context(Calls(self.note_wait, self.note_copy))
        self.enter_context(Operations(self.note_wait, self.note_copy))
        return self

    def note_wait(self):
        self.waits.append(calling_line())

    def note_copy(self):
        self.copies.append(calling_line())


def calling_line():
    frames = traceback.extract_stack()
    ours = [f for f in frames if f.filename != __file__ and torch.__path__[0] not in f.filename]
    return f"{ours[-1].filename}:{ours[-1].lineno}"


class Calls(TorchFunctionMode):
    """Python's lists go to and from a device without an operation that `Operations` would see."""

    def __init__(self, note_wait, note_copy):
        super().__init__()
        self.note_copy = note_copy
        self.note_wait = note_wait

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function is torch.Tensor.tolist:
            return args[0].cpu().tolist()
        result = function(*args, **(kwargs or {}))
        builds = function in (torch.tensor, torch.as_tensor, torch.Tensor.new_tensor)
        if builds and result.is_meta and not torch.is_tensor(args[-1]):
            self.note_wait()
            self.note_copy()
        return result


class Operations(TorchDispatchMode):
    def __init__(self, note_wait, note_copy):
        super().__init__()
        self.note_copy = note_copy
        self.note_wait = note_wait

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        tensors = [x for x in tree_leaves((args, kwargs)) if torch.is_tensor(x)]
        if operation is aten._to_copy.default:
            return self.copy(*args, **kwargs)
        if not any(x.is_meta for x in tensors):
            return operation(*args, **kwargs)

        # CUDA allows some mixing, but waits for each.
        devices = {x.device.type for x in tensors if x.ndim}
        assert len(devices) < 2 or operation is aten.copy_.default, f"{operation} mixes {devices}"
        if operation is aten.copy_.default and not args[1].is_meta:
            self.note_copy()
        if operation is aten._local_scalar_dense.default:
            self.note_wait()
            return torch.ones((), dtype=args[0].dtype).item()
        if operation is aten.index.Tensor and any(x.dtype == torch.bool for x in tensors[1:]):
            self.note_wait()  # for the size of the result
            everything = [x if x is None else torch.ones(x.shape, dtype=x.dtype) for x in args[1]]
            return operation(torch.ones(args[0].shape, dtype=args[0].dtype), everything).to(META)
        return operation(*args, **kwargs)

    def copy(self, tensor, **options):
        target = options.get("device") or tensor.device
        if tensor.is_meta and target != META:
            self.note_wait()
            return torch.ones(tensor.shape, dtype=options.get("dtype") or tensor.dtype)
        if target != tensor.device:
            self.note_copy()
            if not options.get("non_blocking"):
                self.note_wait()
        return aten._to_copy.default(tensor, **options)
