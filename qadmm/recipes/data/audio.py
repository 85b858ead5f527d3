"""Decodes sounds into mono clips at one sampling rate."""

import random
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from qadmm.errors import QadmmError, require
from qadmm.recipes.data.files import DataFile

_SHORTEST_REST = 1  # seconds. Less than that at the end of a long recording is no clip of its own


class Waveform(NamedTuple):
    """Samples that a table holds as numbers."""

    samples: Any
    rate: int | None
    place: str


def clips(
    sound: DataFile | Waveform, rate: int, seconds: float, most: int, generator: random.Random
) -> Iterator[np.ndarray]:
    """Up to `most` clips from random places in the sound, which do not overlap."""
    read = _from_file if isinstance(sound, DataFile) else _from_numbers
    name = sound.place if isinstance(sound, Waveform) else sound
    for samples, stored_rate in read(sound, seconds, most, generator):  # type: ignore[arg-type]
        if not samples.size or not np.isfinite(samples).all():
            raise QadmmError(f"The audio {name} {'has samples that are not finite' if samples.size else 'is empty'}.")
        mono = samples.mean(1)
        yield mono if stored_rate == rate else require("soxr", "data").resample(mono, stored_rate, rate)


def _from_file(file: DataFile, seconds: float, most: int, generator: random.Random) -> Iterator[tuple[np.ndarray, int]]:
    soundfile = require("soundfile", "data")
    try:
        with (file if file.path.is_file() else file.loaded()).open() as stream, soundfile.SoundFile(stream) as sound:
            for start, length in _spans(sound.frames, sound.samplerate, seconds, most, generator):
                if start:
                    sound.seek(start)
                yield sound.read(length, "float32", always_2d=True), sound.samplerate
    except soundfile.SoundFileError as error:
        raise QadmmError(
            f"Cannot read the audio {file}: it is damaged, or in none of WAV, FLAC, MP3, Ogg, Opus and AIFF."
        ) from error


def _from_numbers(
    sound: Waveform, seconds: float, most: int, generator: random.Random
) -> Iterator[tuple[np.ndarray, int]]:
    if not isinstance(sound.rate, int | float) or not sound.rate > 0:
        raise QadmmError(f'{sound.place}: the audio has an "array" but no "sampling_rate".')
    try:
        samples = np.atleast_2d(np.asarray(sound.samples, np.float32))
    except (TypeError, ValueError) as error:
        raise QadmmError(f'{sound.place}: the audio\'s "array" must hold numbers.') from error
    samples = samples.T if len(samples) < samples.shape[1] else samples  # the longer axis is time
    for start, length in _spans(len(samples), int(sound.rate), seconds, most, generator):
        yield samples[start : start + length], int(sound.rate)


def _spans(frames: int, rate: int, seconds: float, most: int, generator: random.Random) -> list[tuple[int, int]]:
    length = max(1, int(seconds * rate))
    starts = range(0, max(1, frames - min(length, _SHORTEST_REST * rate) + 1), length)
    return [(start, length) for start in sorted(generator.sample(starts, min(most, len(starts))))]
