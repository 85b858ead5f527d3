"""The table of tasks. All that `qadmm quantize` does differently for a task follows from its row."""

from typing import NamedTuple

from qadmm.recipes.language.source import Source
from qadmm.recipes.language.tasks import measures
from qadmm.recipes.language.tasks.examples import Examples, Images, MaskedPassages, Passages, Recordings
from qadmm.recipes.language.tasks.text import Text


class TaskRow(NamedTuple):
    examples: type[Examples]
    measure: type[measures.Measure]
    is_timed: bool = True
    """Whether the report gives the speed. That of a language model is its engine's at generating, which is not run."""


TASKS = {
    "causal-lm": TaskRow(Text, measures.NextTokens, is_timed=False),
    "masked-lm": TaskRow(MaskedPassages, measures.MaskedTokens),
    "sequence-classification": TaskRow(Passages, measures.Classes),
    "ranking": TaskRow(Passages, measures.Rankings),
    "token-classification": TaskRow(Passages, measures.Classes),
    "embedding": TaskRow(Passages, measures.Embeddings),
    "image-classification": TaskRow(Images, measures.Classes),
    "seq2seq": TaskRow(Passages, measures.GeneratedText),
    "speech-seq2seq": TaskRow(Recordings, measures.GeneratedText),
    "speech-ctc": TaskRow(Recordings, measures.Classes),
}


def task_name(source: Source) -> str:
    """The checkpoint's task. A classifier with a single output ranks, whatever it was trained for."""
    return "ranking" if source.task == "sequence-classification" and source.config.num_labels == 1 else source.task
