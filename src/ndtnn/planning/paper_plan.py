"""TRANSITIONAL."""

from ndtnn.planning.plan import Plan

PaperPlan = Plan
