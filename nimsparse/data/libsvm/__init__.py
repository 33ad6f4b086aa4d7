"""The reader of LIBSVM text."""

from typing import TYPE_CHECKING

from nimsparse._utils.lazy import lazy_getattr

if TYPE_CHECKING:
    from nimsparse.data.libsvm.reader import iter_libsvm, read_libsvm, splittable

__all__ = ["iter_libsvm", "read_libsvm", "splittable"]
__getattr__ = lazy_getattr(__name__, dict.fromkeys(__all__, "reader"))
