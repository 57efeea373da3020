# @package _global_
baseline: null
