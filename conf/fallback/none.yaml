# @package _global_
fallback: null
