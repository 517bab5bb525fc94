"""Upscales raw video on a Triton server that has a repository from `vsr-deploy export --triton`.

    python samples/triton_client.py HOST:PORT MODEL WIDTHxHEIGHT < small.rgb > large.rgb

Frames are packed 8-bit RGB, which FFmpeg calls rgb24. It needs `tritonclient[grpc]`, and nothing of vsr-deploy.
"""

import secrets
import sys

import numpy as np
import tritonclient.grpc as triton


def read_frames(width: int, height: int):
    while data := sys.stdin.buffer.read(height * width * 3):
        yield np.frombuffer(data, np.uint8).reshape(height, width, 3)


def main(address: str, model: str, size: str) -> None:
    width, height = map(int, size.split("x"))
    client = triton.InferenceServerClient(address)
    parameters = client.get_model_config(model).config.parameters
    delay, scale, multiple = (int(parameters[key].string_value) for key in ("delay", "scale", "size_multiple"))
    sequence = secrets.randbits(62) + 1  # the server keeps a state for each sequence's number

    def send(frame: np.ndarray, number: int, is_last: bool) -> None:
        padded = np.pad(frame, ((0, -height % multiple), (0, -width % multiple), (0, 0)), mode="edge")
        planes = padded.transpose(2, 0, 1)[None] / np.float32(255)
        tensor = triton.InferInput("frame", planes.shape, "FP32")
        tensor.set_data_from_numpy(planes)
        answer = client.infer(model, [tensor], sequence_id=sequence, sequence_start=number == 0, sequence_end=is_last)
        if number >= delay:
            large = answer.as_numpy("out")[0, :, : height * scale, : width * scale]
            sys.stdout.buffer.write((large.transpose(1, 2, 0) * 255 + 0.5).astype(np.uint8).tobytes())

    # A frame is sent once the next has been read, because the last request has to end the sequence.
    frames = read_frames(width, height)
    frame = next(frames, None)
    if frame is None:
        return
    number = 0
    for following in frames:
        send(frame, number, is_last=False)
        frame = following
        number += 1
    for repeat in range(delay + 1):  # the last frame stands in for those that the model is waiting for
        send(frame, number + repeat, is_last=repeat == delay)


if __name__ == "__main__":
    main(*sys.argv[1:])
