// The last estimate and hidden state, moved to this frame and laid out as the network's input, channels last.
// models/layers/cells.py defines `enlarge`, `align` and `carry`, and cells.py strings these passes up to them.
// A picture is [4 * height, 4 * width], a flow [2, height, width] and a frame [stride * height, stride * width].
// `scratch` is what `scaling_of` takes.
#include "scaling.h"
#include "warping.h"

typedef struct {
    idx height, width, scale;  // of the frame
    Array source, target;
} Enlarging;

// From the frame, [height, width], to [height, scale * width].
KERNEL(upsample_horizontally, Enlarging) {
    Scaling by = scaling_of(args->height, args->width, args->scale, scratch);
    for (idx y = first; y < end; y++) upsample_row(&by, row_at(args->source, y), row_at(args->target, y));
}

// From there to [scale * height, scale * width].
KERNEL(upsample_vertically, Enlarging) {
    Scaling by = scaling_of(args->height, args->width, args->scale, scratch);
    for (idx y = first * by.scale; y < end * by.scale; y++) enlarge_row(&by, args->source, y, row_at(args->target, y));
}

typedef struct {
    idx height, width;
    Array flow;
    Array estimate;  // a picture, read anywhere
    Array moved;     // a picture
} Moving;

KERNEL(move_cells, Moving) {
    Origins origins;
    for (idx y = first; y < end; y++) {
        CellRow moved = cell_row(args->moved, y);
        for (idx x = 0; x < args->width; x += RUN) {
            find_origins(args->flow, args->height, args->width, y, x, &origins);
            for (int at = 0; at < origins.count; at++) {
                Line cell[CELL];
                warp_cell(args->estimate, &origins, at, cell);
                UNROLLED for (int line = 0; line < CELL; line++) CELL_LINE(moved, x + at, line) = cell[line];
            }
        }
    }
}

typedef struct {
    idx height, width, stride;
    Array frame;
    Array moved;     // a picture
    Array residual;  // the back-projection residual: the frame minus the downscaled `moved`
    Array wide;      // [stride * height, 4 * width]: the residual, upsampled horizontally
} BackProjection;

KERNEL(find_residual, BackProjection) {
    idx stride = args->stride;
    Scaling by = scaling_of(stride * args->height, stride * args->width, CELL / stride, scratch);
    for (idx y = stride * first; y < stride * end; y++) {
        const float* frame = row_at(args->frame, y);
        float* restrict residual = row_at(args->residual, y);
        reduce_row(&by, args->moved, y, residual);
        for (idx x = 0; x < by.width; x++) residual[x] = frame[x] - residual[x];
        upsample_row(&by, residual, row_at(args->wide, y));
    }
}

// A cell's input features are the estimate's difference from `up`, the hidden channels, its frame pixels, their
// residuals, two phases and the uncertainty.
INLINE idx feature_count(idx stride) { return 2 * PLANES + 2 * stride * stride + 3; }

typedef struct {
    idx height, width, stride;
    Array frame;
    Array up;  // a picture
    Array flow;
    Array hidden;                 // a picture, read anywhere
    Array moved, residual, wide;  // as in `BackProjection`
    Array features;               // [height, width, feature_count(stride)]
    Array corrected;              // a picture: `moved` plus the enlarged residual
} InputFeatures;

// The features that come from the frame and the flow, for a run of cells. `stride` is a constant.
INLINE void write_frame_features(int stride, const InputFeatures* args, idx y, idx x, int count,
                                 float* restrict features) {
    int parts = stride * stride;
    idx step = feature_count(stride);
    const float* u = plane_row(args->flow, 0, y) + x;
    const float* v = plane_row(args->flow, 1, y) + x;
    const float* frame[4];
    const float* residual[4];
    UNROLLED for (int part = 0; part < parts; part++) {
        frame[part] = row_at(args->frame, stride * y + part / 2) + stride * x + part % 2;
        residual[part] = row_at(args->residual, stride * y + part / 2) + stride * x + part % 2;
    }
    float last_three[3][RUN];
    for (int at = 0; at < count; at++) {
        float total = 0;
        UNROLLED for (int part = 0; part < parts; part++) total += fabsf(residual[part][stride * at]);
        last_three[0][at] = phase(u[at]);
        last_three[1][at] = phase(v[at]);
        last_three[2][at] = uncertainty(total / parts);
    }
    for (int at = 0; at < count; at++) {
        float* feature = features + at * step + 2 * PLANES;
        UNROLLED for (int part = 0; part < parts; part++) {
            feature[part] = 2 * frame[part][stride * at] - 1;
            feature[parts + part] = BACK_PROJECTION_GAIN * residual[part][stride * at];
        }
        UNROLLED for (int index = 0; index < 3; index++) feature[2 * parts + index] = last_three[index][at];
    }
}

INLINE void add_row(const float* addend, idx length, float* restrict row) {
    for (idx x = 0; x < length; x++) row[x] += addend[x];
}

KERNEL(write_features, InputFeatures) {
    idx stride = args->stride;
    idx step = feature_count(stride);
    Scaling by = scaling_of(stride * args->height, stride * args->width, CELL / stride, scratch);
    Origins origins;
    for (idx y = first; y < end; y++) {
        CellRow up = cell_row(args->up, y);
        CellRow corrected = cell_row(args->corrected, y);
        for (int line = 0; line < CELL; line++) {
            enlarge_row(&by, args->wide, CELL * y + line, corrected.lines[line]);
            add_row(row_at(args->moved, CELL * y + line), CELL * args->width, corrected.lines[line]);
        }
        for (idx x = 0; x < args->width; x += RUN) {
            float* features = row_at(args->features, y) + x * step;
            find_origins(args->flow, args->height, args->width, y, x, &origins);
            for (int at = 0; at < origins.count; at++) {
                UNROLLED for (int line = 0; line < CELL; line++) {
                    Line change = CELL_LINE(corrected, x + at, line) - CELL_LINE(up, x + at, line);
                    LINE(features + at * step + CELL * line) = CARRIED_GAIN * change;
                }
                sample_hidden(args->hidden, &origins, at, features + at * step + PLANES);
                prefetch_cell(up.lines[CELL - 1] + args->up.row_length + CELL * (x + at), args->up.row_length, at);
            }
            if (stride == 1) {
                write_frame_features(1, args, y, x, origins.count, features);
            } else {
                write_frame_features(2, args, y, x, origins.count, features);
            }
        }
    }
}

typedef struct {
    idx height, width, planes;
    Array up;  // a picture
    Array flow;
    Array context;           // [planes, height, width]
    Array estimate, hidden;  // pictures, read anywhere
    Array features;          // [height, width, 32 + planes]
    Array moved;             // a picture
} Carrying;

KERNEL(carry, Carrying) {
    idx step = 2 * PLANES + args->planes;
    Origins origins;
    for (idx y = first; y < end; y++) {
        CellRow up = cell_row(args->up, y);
        CellRow moved = cell_row(args->moved, y);
        for (idx x = 0; x < args->width; x += RUN) {
            float* features = row_at(args->features, y) + x * step;
            find_origins(args->flow, args->height, args->width, y, x, &origins);
            for (int at = 0; at < origins.count; at++) {
                Line cell[CELL];
                warp_cell(args->estimate, &origins, at, cell);
                UNROLLED for (int line = 0; line < CELL; line++) {
                    CELL_LINE(moved, x + at, line) = cell[line];
                    Line change = cell[line] - CELL_LINE(up, x + at, line);
                    LINE(features + at * step + CELL * line) = CARRIED_GAIN * change;
                }
                sample_hidden(args->hidden, &origins, at, features + at * step + PLANES);
                prefetch_cell(up.lines[CELL - 1] + args->up.row_length + CELL * (x + at), args->up.row_length, at);
            }
            for (idx plane = 0; plane < args->planes; plane++) {
                const float* context = plane_row(args->context, plane, y) + x;
                for (int at = 0; at < origins.count; at++) features[at * step + 2 * PLANES + plane] = context[at];
            }
        }
    }
}

// The adjoints, for training. Each is a single task, and every array but `flow` is a gradient.

static void clear_picture(Array picture, idx height) {
    memset(picture.data, 0, CELL * height * picture.row_length * sizeof(float));
}

typedef struct {
    idx height, width, stride;
    Array flow;
    Array features, corrected;    // as in `InputFeatures`
    Array estimate, hidden;       // the results: pictures
    Array moved, residual, wide;  // room to work in, shaped as in `BackProjection`
} AlignAdjoint;

KERNEL(align_adjoint, AlignAdjoint) {
    idx height = args->height;
    idx width = args->width;
    idx stride = args->stride;
    idx parts = stride * stride;
    Scaling by = scaling_of(stride * height, stride * width, CELL / stride, scratch);
    Origins origins;
    clear_picture(args->estimate, height);
    clear_picture(args->hidden, height);
    for (idx y = 0; y < height; y++) {
        CellRow corrected = cell_row(args->corrected, y);
        CellRow moved = cell_row(args->moved, y);
        for (idx x = 0; x < width; x++) {
            if (x % RUN == 0) find_origins(args->flow, height, width, y, x, &origins);
            const float* feature = row_at(args->features, y) + x * feature_count(stride);
            for (int line = 0; line < CELL; line++) {
                CELL_LINE(moved, x, line) = CELL_LINE(corrected, x, line) + CARRIED_GAIN * LINE(feature + CELL * line);
            }
            sample_hidden_adjoint(args->hidden, &origins, x % RUN, feature + PLANES);
            for (idx part = 0; part < parts; part++) {
                float* residual = row_at(args->residual, stride * y + part / 2) + stride * x + part % 2;
                *residual = BACK_PROJECTION_GAIN * feature[2 * PLANES + parts + part];
            }
        }
    }
    enlarge_adjoint(&by, args->moved, args->wide, args->residual);
    reduce_adjoint(&by, args->residual, args->moved);
    for (idx y = 0; y < height; y++) {
        CellRow moved = cell_row(args->moved, y);
        for (idx x = 0; x < width; x++) {
            if (x % RUN == 0) find_origins(args->flow, height, width, y, x, &origins);
            Line cell[CELL];
            for (int line = 0; line < CELL; line++) cell[line] = CELL_LINE(moved, x, line);
            warp_cell_adjoint(args->estimate, &origins, x % RUN, cell);
        }
    }
}

typedef struct {
    idx height, width, planes;
    Array flow;
    Array features, moved;   // as in `Carrying`
    Array estimate, hidden;  // the results: pictures
} CarryAdjoint;

KERNEL(carry_adjoint, CarryAdjoint) {
    Origins origins;
    clear_picture(args->estimate, args->height);
    clear_picture(args->hidden, args->height);
    for (idx y = 0; y < args->height; y++) {
        CellRow moved = cell_row(args->moved, y);
        for (idx x = 0; x < args->width; x++) {
            if (x % RUN == 0) find_origins(args->flow, args->height, args->width, y, x, &origins);
            const float* feature = row_at(args->features, y) + x * (2 * PLANES + args->planes);
            Line cell[CELL];
            for (int line = 0; line < CELL; line++) {
                cell[line] = CELL_LINE(moved, x, line) + CARRIED_GAIN * LINE(feature + CELL * line);
            }
            sample_hidden_adjoint(args->hidden, &origins, x % RUN, feature + PLANES);
            warp_cell_adjoint(args->estimate, &origins, x % RUN, cell);
        }
    }
}
