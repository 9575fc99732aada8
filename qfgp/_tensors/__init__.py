"""Tensors and the machine: conversion, devices, memory and repeatable arithmetic."""
