# @package _global_
safety: null
