"""Keep a large model's layers on disk, so that a conversion on a CPU holds one of them at a time.

A paged layer's tensors are views of a mapped file. They are read and changed like any others, and give the
same results. Their pages count as the process's memory from their use until `in_turn` moves on.
"""

import ctypes
import mmap
from collections.abc import Iterable, Iterator
from pathlib import Path
from tempfile import TemporaryFile
from weakref import WeakKeyDictionary

import torch

from lutllm_train.model.block import Block
from lutllm_train.model.config import LUTConfig

PAGED_WEIGHTS = 12_000_000  # in a layer. A model with fewer fits any machine whole

_mappings: WeakKeyDictionary[Block, mmap.mmap] = WeakKeyDictionary()
_malloc_trim = getattr(ctypes.CDLL(None), "malloc_trim", lambda kept: 0)  # only glibc has it, or needs it


def pages(config: LUTConfig, device: torch.device) -> bool:
    """Whether a conversion keeps this model on disk."""
    return device.type == "cpu" and config.layer_weights >= PAGED_WEIGHTS


def is_paged(block: Block) -> bool:
    return block in _mappings


def page_out(block: Block, folder: Path) -> None:
    """Move the block's tensors to a file in `folder`. It has no name, so it goes even after a kill."""
    tensors, offsets = [each for each in (*block.parameters(), *block.buffers()) if each.numel()], []
    folder.mkdir(parents=True, exist_ok=True)
    with TemporaryFile(dir=folder) as file:
        for tensor in tensors:
            offsets.append(file.seek(-file.tell() % mmap.PAGESIZE, 1))  # BLAS rounds by alignment
            file.write(tensor.detach().flatten().view(torch.uint8).numpy().data)
        file.flush()
        _mappings[block] = mapping = mmap.mmap(file.fileno(), 0)
    for tensor, offset in zip(tensors, offsets, strict=True):
        stored = torch.frombuffer(mapping, dtype=tensor.dtype, count=tensor.numel(), offset=offset)
        tensor.data = stored.view_as(tensor)
    _malloc_trim(0)


def page_in(blocks: Iterable[Block]) -> None:
    """For training, which would write every weight to the disk at every step."""
    for block in filter(is_paged, blocks):
        for tensor in (*block.parameters(), *block.buffers()):
            tensor.data = tensor.data.clone()
        del _mappings[block]


def in_turn(blocks: Iterable[Block]) -> Iterator[Block]:
    """Each block. A paged one leaves memory when the next is asked for."""
    paged = False
    for block in blocks:
        yield block
        if paged := bool(_mappings) and is_paged(block):
            _mappings[block].madvise(mmap.MADV_DONTNEED)
    if paged:
        _malloc_trim(
            0
        )  # torch's aligned blocks leave holes in the heap: gigabytes, over a few hundred passes
