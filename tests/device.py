"""A stand-in for a GPU: tensors that claim the device "meta" and keep their values on the CPU."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

AWAY = torch.device("meta")
aten = torch.ops.aten


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        remote = torch.Tensor._make_wrapper_subclass(
            cls, held.shape, held.stride(), held.storage_offset(), dtype=held.dtype, device=AWAY
        )
        remote.held = held
        return remote

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        raise AssertionError("A remote tensor was used outside its Device.")

    def tolist(self):
        return self.cpu().tolist()

    def new_tensor(self, data):
        return torch.tensor(data, dtype=self.dtype).to(AWAY)

    def __repr__(self):
        return f"Remote{tuple(self.shape)}"


class Device(TorchDispatchMode):
    """Refuses to mix devices, as CUDA does, and counts the transfers."""

    reads = uploads = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        tensors = [t for t in tree_leaves((args, kwargs)) if isinstance(t, torch.Tensor)]
        remote = {id(t.held): t for t in tensors if isinstance(t, Remote)}
        local = [t for t in tensors if not isinstance(t, Remote) and t.dim()]
        away = bool(remote)
        if func is aten.copy_.default:
            away = isinstance(args[0], Remote)
        elif remote and local:
            raise RuntimeError(f"{func} got tensors on two devices")
        if kwargs.get("device") is not None:
            away, kwargs["device"] = kwargs["device"] == AWAY, torch.device("cpu")
        self.reads += bool(remote) and (not away or func is aten._local_scalar_dense.default)
        self.uploads += away and len(remote) < len(tensors) and "copy" in func.__name__

        def unwrap(value):
            return value.held if isinstance(value, Remote) else value

        def wrap(value):
            if not (away and isinstance(value, torch.Tensor)):
                return value
            return remote[id(value)] if id(value) in remote else Remote(value)

        return tree_map(wrap, func(*tree_map(unwrap, args), **tree_map(unwrap, kwargs)))


def send(parameter):
    """A leaf on the device. Its manifold, with any curvature or projector, stays on the CPU."""
    remote = parameter.detach().to(AWAY).requires_grad_()
    remote.manifold = getattr(parameter, "manifold", None)
    return remote
