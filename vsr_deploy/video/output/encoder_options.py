"""The options that each of FFmpeg's encoders is given: the project's own, and the user's on top of them."""

from vsr_deploy.video.output.formats import X264_REPEATABLE, Encoding
from vsr_deploy.video.source import Hdr

# These hold a list of the library's own parameters, as key=value:key=value. The last of a key counts.
PARAMETER_LISTS = ("x264-params", "x265-params", "svtav1-params")
_CONSTANT_QUALITY = ("crf", "cq")
_OTHER_RATE_CONTROL = ("b", "qp")
_MOST_SVT_THREADS = 3  # it is a level of parallelism, and memory grows steeply with it
_VP9_KEYFRAME_INTERVAL = 240  # frames
_LEAST_SLICED_SIDE = 16  # pixels: FFV1's version 3 cuts a frame into slices, and checksums each
_UNITS_OF_CHROMATICITY = 50_000  # in 1, as x264 and x265 take it
_UNITS_OF_LUMINANCE = 10_000  # in 1 cd/m²


def encoder_options(encoding: Encoding) -> dict[str, str]:
    options = _merged({**_own_options(encoding), "field_order": "progressive"}, dict(encoding.tuning))
    if encoding.pixels.family == "yuv" and encoding.pixels.subsampling != "444":
        options["chroma_sample_location"] = encoding.pixels.siting
    given = dict(encoding.options)
    if given.keys() & _OTHER_RATE_CONTROL:
        options = {name: value for name, value in options.items() if name not in _CONSTANT_QUALITY}
    return _merged(options, given)


def _merged(options: dict[str, str], later: dict[str, str]) -> dict[str, str]:
    merged = options | later
    for name in PARAMETER_LISTS:
        if name in options and name in later:
            merged[name] = f"{options[name]}:{later[name]}"
    return merged


def _own_options(encoding: Encoding) -> dict[str, str]:
    preset = encoding.preset or ""
    crf = f"{encoding.crf or 0:g}"
    whole_crf = round(encoding.crf or 0)
    crf_from_1 = str(max(whole_crf, 1))  # where 0 would mean "not set"
    match encoding.codec:
        case "h264":
            parameters = ["stitchable=1", X264_REPEATABLE]  # stitchable: every segment gets the same headers
            parameters += _hdr_parameters(encoding.hdr, "mastering-display", "cll", whole_numbers=True)
            return {"crf": crf, "preset": preset, "x264-params": ":".join(parameters)}
        case "hevc":
            parameters = ["log-level=none", "info=0", "open-gop=0", f"pools={encoding.threads}"]
            parameters += _hdr_parameters(encoding.hdr, "master-display", "max-cll", whole_numbers=True)
            return {"crf": crf, "preset": preset, "a53cc": "1", "x265-params": ":".join(parameters)}
        case "av1":
            parameters = [f"lp={min(encoding.threads, _MOST_SVT_THREADS)}"]
            parameters += _hdr_parameters(encoding.hdr, "mastering-display", "content-light", whole_numbers=False)
            return {"crf": crf_from_1, "preset": preset, "svtav1-params": ":".join(parameters)}
        case "vp9":
            keyframes = str(_VP9_KEYFRAME_INTERVAL)
            return {"crf": str(whole_crf), "b": "0", "cpu-used": preset, "row-mt": "1", "g": keyframes}
        case "h264_nvenc" | "hevc_nvenc" | "av1_nvenc":
            return {"rc": "vbr", "cq": crf_from_1, "b": "0", "preset": preset}
        case "ffv1" if min(encoding.width, encoding.height) >= _LEAST_SLICED_SIDE:
            return {"g": "1", "level": "3", "slicecrc": "1"}
        case "ffv1":
            return {"g": "1"}
        case "prores":
            return {"profile": preset, "vendor": "apl0"}
        case "jpeg":
            return {"qmin": "2", "qmax": "2"}
    return {}


def _hdr_parameters(hdr: Hdr | None, display_key: str, light_key: str, whole_numbers: bool) -> list[str]:
    def pair(values: tuple[float, ...], units: int) -> str:
        return ",".join(f"{value * units:.0f}" if whole_numbers else f"{value:.5f}" for value in values)

    parameters = []
    if hdr and hdr.chromaticities and hdr.luminance:
        red, green, blue, white = (pair(hdr.chromaticities[at : at + 2], _UNITS_OF_CHROMATICITY) for at in (0, 2, 4, 6))
        luminance = pair(hdr.luminance, _UNITS_OF_LUMINANCE)
        parameters.append(f"{display_key}=G({green})B({blue})R({red})WP({white})L({luminance})")
    if hdr and hdr.light:
        content, frame_average = hdr.light
        parameters.append(f"{light_key}={content},{frame_average}")
    return parameters
