"""Running one measurement in a process of its own, so that its peak memory is its own."""

import multiprocessing
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import torch


def peak_gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def clock():
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter()


def _measure(function, arguments, options):
    warnings.simplefilter("ignore")
    result = function(*arguments, **options) | {"peak": peak_gigabytes()}
    return result | {"device peak": torch.cuda.max_memory_allocated() / 1e9 if torch.cuda.is_initialized() else None}


def isolated(function, *arguments, **options):
    # A forked child of a large parent would inherit its peak; the fork server is small.
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(_measure, function, arguments, options).result()


def memory(result):
    return f"{result['peak']:.2f}" + (f" (device {result['device peak']:.2f})" if result["device peak"] else "")
