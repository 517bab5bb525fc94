// Upscales raw video with a file from `vsr-deploy export --single-graph`, on ONNX Runtime's C++ API.
//
//     upscale MODEL.onnx WIDTHxHEIGHT < small.rgb > large.rgb
//
// Frames are packed 8-bit RGB, which FFmpeg calls rgb24. docs/deploying.md has the file's contract and a whole pipe.

#include <onnxruntime_cxx_api.h>

#include <algorithm>
#include <cstdint>
#include <cstdio>
#include <filesystem>
#include <iostream>
#include <stdexcept>
#include <string>
#include <vector>

#ifdef _WIN32
#include <fcntl.h>
#include <io.h>
#endif

namespace {

constexpr int64_t kColours = 3;
constexpr int kLongestSide = 16384;

using Bytes = std::vector<uint8_t>;

struct Size {
    int64_t width;
    int64_t height;

    int64_t pixels() const { return width * height; }
};

int64_t round_up(int64_t number, int64_t multiple) { return (number + multiple - 1) / multiple * multiple; }

// A model and its state. One of these serves one video, on one thread at a time.
class Upscaler {
public:
    Upscaler(const Ort::Env& env, const std::filesystem::path& model, Size size)
        : session_(env, model.c_str(), Ort::SessionOptions()),
          scale_(metadata("scale")),
          delay_(metadata("delay")),
          size_(size) {
        const int64_t multiple = metadata("size_multiple");
        padded_ = {round_up(size.width, multiple), round_up(size.height, multiple)};
        add_input("frame", "out", {1, kColours, padded_.height, padded_.width});
        add_states();
        input_names_.push_back("reset");
        inputs_.push_back(zeros({1}));
    }

    Size output_size() const { return {size_.width * scale_, size_.height * scale_}; }

    // Takes a frame. Returns false while the model is still waiting for later ones, and else fills `large`.
    bool push(const Bytes& small, Bytes& large) {
        load_frame(small);
        ++waiting_;
        return run(large);
    }

    // Call this until it returns false, at the end of the video or at a scene cut. The next push starts a new shot.
    bool flush(Bytes& large) {
        while (waiting_ > 0) {
            if (run(large)) {  // on the last frame again, which stands in for those that never came
                return true;
            }
        }
        calls_ = 0;
        return false;
    }

private:
    int64_t metadata(const std::string& key) {
        const auto value = session_.GetModelMetadata().LookupCustomMetadataMapAllocated(key.c_str(), allocator_);
        if (!value) {
            throw std::runtime_error("the model has no `" + key + "`: write it with `vsr-deploy export --single-graph`");
        }
        return std::stoll(value.get());
    }

    Ort::Value zeros(const std::vector<int64_t>& shape) {
        auto tensor = Ort::Value::CreateTensor<float>(allocator_, shape.data(), shape.size());
        std::fill_n(tensor.GetTensorMutableData<float>(), tensor.GetTensorTypeAndShapeInfo().GetElementCount(), 0.0f);
        return tensor;
    }

    // An input, and the output at the same position in the list of outputs.
    void add_input(const std::string& name, const std::string& output, const std::vector<int64_t>& shape) {
        input_names_.push_back(name);
        output_names_.push_back(output);
        inputs_.push_back(zeros(shape));
    }

    // A reset ignores the states, so in ONNX Runtime the first ones need only one pixel.
    void add_states() {
        for (size_t index = 0; index < session_.GetInputCount(); ++index) {
            const std::string name = session_.GetInputNameAllocated(index, allocator_).get();
            if (name.rfind("state_", 0) == 0) {
                const Ort::TypeInfo type = session_.GetInputTypeInfo(index);
                std::vector<int64_t> shape = type.GetTensorTypeAndShapeInfo().GetShape();
                std::replace(shape.begin(), shape.end(), int64_t{-1}, int64_t{1});  // the dynamic sides
                add_input(name, "next_" + name, shape);
            }
        }
    }

    // From packed bytes to planes of floats. The last row and column are repeated to fill the padding.
    void load_frame(const Bytes& small) {
        float* sample = inputs_.front().GetTensorMutableData<float>();
        for (int64_t colour = 0; colour < kColours; ++colour) {
            for (int64_t y = 0; y < padded_.height; ++y) {
                const uint8_t* row = &small[std::min(y, size_.height - 1) * size_.width * kColours];
                for (int64_t x = 0; x < padded_.width; ++x) {
                    *sample++ = row[std::min(x, size_.width - 1) * kColours + colour] / 255.0f;
                }
            }
        }
    }

    // The reverse, without the padding. The graph has already clipped its result to the range from 0 to 1.
    void store_frame(const Ort::Value& out, Bytes& large) const {
        const float* planes = out.GetTensorData<float>();
        const Size stored = {padded_.width * scale_, padded_.height * scale_};
        const Size wanted = output_size();
        large.resize(wanted.pixels() * kColours);
        uint8_t* sample = large.data();
        for (int64_t y = 0; y < wanted.height; ++y) {
            for (int64_t x = 0; x < wanted.width; ++x) {
                for (int64_t colour = 0; colour < kColours; ++colour) {
                    const float value = planes[colour * stored.pixels() + y * stored.width + x];
                    *sample++ = static_cast<uint8_t>(value * 255.0f + 0.5f);
                }
            }
        }
    }

    static std::vector<const char*> pointers(const std::vector<std::string>& names) {
        std::vector<const char*> found;
        for (const std::string& name : names) {
            found.push_back(name.c_str());
        }
        return found;
    }

    bool run(Bytes& large) {
        *inputs_.back().GetTensorMutableData<float>() = calls_ == 0 ? 1.0f : 0.0f;  // reset
        const auto input_names = pointers(input_names_);
        const auto output_names = pointers(output_names_);
        auto outputs = session_.Run(Ort::RunOptions(), input_names.data(), inputs_.data(), inputs_.size(),
                                    output_names.data(), output_names.size());
        for (size_t state = 1; state < outputs.size(); ++state) {
            inputs_[state] = std::move(outputs[state]);
        }
        if (++calls_ <= delay_) {  // these results belong to no frame
            return false;
        }
        store_frame(outputs.front(), large);
        --waiting_;
        return true;
    }

    Ort::AllocatorWithDefaultOptions allocator_;
    Ort::Session session_;
    int64_t scale_;
    int64_t delay_;
    Size size_;
    Size padded_ = {};
    std::vector<std::string> input_names_;   // the frame, the states, and the reset
    std::vector<std::string> output_names_;  // the result, and the next states
    std::vector<Ort::Value> inputs_;
    int64_t calls_ = 0;    // since the shot began
    int64_t waiting_ = 0;  // frames whose results are still to come
};

Size parse_size(const char* text) {
    int width = 0;
    int height = 0;
    char rest = 0;
    const bool is_size = std::sscanf(text, "%5dx%5d%c", &width, &height, &rest) == 2;
    if (!is_size || std::min(width, height) < 1 || std::max(width, height) > kLongestSide) {
        throw std::runtime_error(std::string(text) + " is not a size like 720x480");
    }
    return {width, height};
}

void write_frame(const Bytes& frame) {
    if (std::fwrite(frame.data(), 1, frame.size(), stdout) != frame.size() || std::fflush(stdout) != 0) {
        throw std::runtime_error("the output can't be written");
    }
}

void upscale_pipe(const std::filesystem::path& model, Size size) {
    Ort::Env env(ORT_LOGGING_LEVEL_ERROR, "upscale");
    env.DisableTelemetryEvents();
    Upscaler upscaler(env, model, size);
    std::cerr << "Writing frames of " << upscaler.output_size().width << "x" << upscaler.output_size().height << "\n";

    Bytes small(size.pixels() * kColours);
    Bytes large;
    size_t bytes_read = 0;
    while ((bytes_read = std::fread(small.data(), 1, small.size(), stdin)) == small.size()) {
        if (upscaler.push(small, large)) {
            write_frame(large);
        }
    }
    while (upscaler.flush(large)) {
        write_frame(large);
    }
    if (bytes_read != 0 || std::ferror(stdin)) {
        throw std::runtime_error("the input ends within a frame: check its size, and that it is rgb24");
    }
}

}  // namespace

int main(int count, char** arguments) {
    if (count != 3) {
        std::cerr << "Usage: upscale MODEL.onnx WIDTHxHEIGHT < small.rgb > large.rgb\n";
        return 2;
    }
#ifdef _WIN32
    _setmode(_fileno(stdin), _O_BINARY);
    _setmode(_fileno(stdout), _O_BINARY);
#endif
    try {
        upscale_pipe(arguments[1], parse_size(arguments[2]));
    } catch (const std::exception& error) {
        std::cerr << "Error: " << error.what() << "\n";
        return 1;
    }
    return 0;
}
