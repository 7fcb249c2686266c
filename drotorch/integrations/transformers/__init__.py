"""Robust fine-tuning in the Hugging Face Trainer. It needs the `transformers` extra."""

from drotorch.common import checks

for _module in ("transformers", "accelerate"):
    checks.require(_module, "transformers", "RobustTrainer")

from drotorch.integrations.transformers.trainer import RobustTrainer  # noqa: E402

__all__ = ["RobustTrainer"]
