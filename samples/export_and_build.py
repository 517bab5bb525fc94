"""Export a model, build an engine of it, and upscale with that. It writes export/ and engines/ in the current folder.

python samples/export_and_build.py samples/city.mp4 city-fp16.mp4
"""

import sys

import vsr_deploy

source, output = sys.argv[1:]
exported = vsr_deploy.export("fast")
built = vsr_deploy.build_engine(exported.bundle.folder, precision="fp16")
result = vsr_deploy.upscale(source, output, model=built.engine.folder)
print(f"{result.frames} frames on {result.backend} in {result.precision}")
