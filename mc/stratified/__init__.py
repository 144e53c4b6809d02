"""The method `stratified`."""

from .method import Stratified

__all__ = ["Stratified"]
