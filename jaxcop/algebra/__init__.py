"""Operations that turn copulas into copulas."""

from jaxcop.algebra._star import star

__all__ = ["star"]
