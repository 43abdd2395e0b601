"""Torch's tensors as parts of flat arrays, so that compiled code and torch see the same numbers."""

from collections.abc import Iterable, Sequence

import torch

from gym_bistable.training.mlp import Singles


def views(flat: Singles, like: Sequence[torch.Tensor]) -> list[torch.Tensor]:
    """Split `flat` into tensors with the shapes of `like`."""
    parts = torch.from_numpy(flat).split([tensor.numel() for tensor in like])
    return [part.view(tensor.shape) for part, tensor in zip(parts, like, strict=True)]


def share(tensors: Sequence[torch.Tensor], flat: Singles) -> None:
    """Move the tensors' numbers into `flat`, where the tensors then find them."""
    for tensor, view in zip(tensors, views(flat, tensors), strict=True):
        tensor.data = view.copy_(tensor.data)


def unshare(tensors: Iterable[torch.Tensor], flats: Iterable[Singles]) -> None:
    """Give the tensors that lie in `flats` memory of their own. Tied tensors stay tied."""
    addresses = {flat.ctypes.data for flat in flats}
    copies: dict[object, torch.Tensor] = {}
    for tensor in tensors:
        if tensor.untyped_storage().data_ptr() in addresses:
            place = tensor.data_ptr(), tensor.shape, tensor.stride()
            tensor.data = copies.setdefault(place, tensor.data.clone())
