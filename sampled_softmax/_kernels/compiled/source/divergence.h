// The divergence between a student's softmax p and a teacher's q, and the classes that a thinning
// keeps of its gradient. _kernels/tiled/divergence.py has the formulas.
#pragma once

#include "chunk.h"

// One model's logits for a block: for each panel, (classes, lanes).
inline void write_logits(const Plan& plan, const Block& block, const Products& products, float* out,
                         float* tops) {
  const Buffer by_feature(block.lanes * plan.padded);
  pack_by_feature(plan, block, products, by_feature);
  std::fill_n(tops, block.lanes, LOWEST);
  Chunk chunk(plan, products);
  for (i64 slot = 0; slot < plan.slots; slot += CHUNK) {
    Call::current->check_signals();
    chunk.gather(0, slot, std::min(slot + CHUNK, plan.slots));
    each_panel(block.lanes, [&](i64 lane, i64 lanes) {
      float largest[PANEL];
      chunk.expect_next(0, lane / PANEL, ceil_div(block.lanes, PANEL));
      chunk.logits(by_feature + lane * plan.padded, lanes, {},
                   out + lane * plan.saved_slots + slot * lanes, largest);
      for (i64 i = 0; i < lanes; i++) tops[lane + i] = std::max(tops[lane + i], largest[i]);
    });
  }
}

// Each lane's sum. A chunk's terms are added in float, and the chunks in double.
struct LaneSums {
  double totals[PANEL] = {};
  void add(i64 first_lane, Vec terms) {
    for (int i = 0; i < LANES; i++) totals[first_lane + i] += terms[i];
  }
};

// log(1 + x). It stays finite at −1, or a class that one model rules out would give NaN.
inline Vec finite_log1p(Vec x) {
  return x * x < 0.25f ? log1p(x) : log(larger(splat(0x1p-23f), 1 + x));
}

// A panel of rows under both models. Each step writes over the two arrays, (classes, lanes).
class Comparison {
  const Divergence& args;
  const Plan& plan;
  const i64 lanes;
  float *const student, *const teacher;
  LaneSums values, student_entropies, teacher_entropies, centres;
  std::vector<double> ends;  // of the chunks on each line: (2, lanes, chunks + 1)

 public:
  Comparison(const Divergence& args, const Plan& plan, i64 lanes, float* student, float* teacher)
      : args(args), plan(plan), lanes(lanes), student(student), teacher(teacher) {}

  // From the logits to p and to the gradient before its centre is taken off, each times the cap's
  // derivative.
  void sum_terms(const float* student_tops, const float* teacher_tops) {
    float student_logs[PANEL], teacher_logs[PANEL];
    log_sums(student, student_tops, student_logs);
    log_sums(teacher, teacher_tops, teacher_logs);
    const float beta = args.beta, inverse_cap = plan.softcap ? 1 / plan.softcap : 0;
    each_run([&](i64, i64 lane, i64 first, i64 end) {
      const Vec student_top = load(student_tops + lane), student_log = load(student_logs + lane);
      const Vec teacher_top = load(teacher_tops + lane), teacher_log = load(teacher_logs + lane);
      Vec value{}, student_entropy{}, teacher_entropy{}, centre{};
      for (i64 at = first; at < end; at += lanes) {
        const Vec logit = larger(splat(LOWEST), load(student + at));
        const Vec log_p = logit - student_top - student_log;
        const Vec log_q = larger(splat(LOWEST), load(teacher + at)) - teacher_top - teacher_log;
        const Vec p = exp(log_p), q = exp(log_q), r = log_p - log_q, half_tanh = tanh(r * 0.5f);
        Vec uncentred;
        if (beta == 0) {
          uncentred = (p + q) * half_tanh;
          value += uncentred - q * r;
        } else if (beta == 1) {
          uncentred = p * r;
          value += uncentred - (p + q) * half_tanh;
          centre = value;
        } else {
          const Vec relative = half_tanh / (0.5f + (0.5f - beta) * half_tanh);  // (p − q) / m
          uncentred = (1 - beta) * p * finite_log1p(beta * relative);
          value += uncentred + beta * q * finite_log1p((beta - 1) * relative);
          centre += uncentred;
        }
        student_entropy -= p * log_p;
        teacher_entropy -= q * log_q;
        const Vec capped = larger(splat(-1), logit * inverse_cap), derivative = 1 - capped * capped;
        store(student + at, p * derivative);
        store(teacher + at, uncentred * derivative);
      }
      values.add(lane, value);
      student_entropies.add(lane, student_entropy);
      teacher_entropies.add(lane, teacher_entropy);
      centres.add(lane, centre);
    });
  }

  // From those to the running sums, within each chunk, of the gradient's positive part and of its
  // negative part. These are a row's two lines.
  void lay_lines() {
    ends.assign(2 * lanes * (plan.chunks + 1), 0);
    float row_centres[PANEL];
    std::copy_n(centres.totals, lanes, row_centres);
    each_run([&](i64 chunk, i64 lane, i64 first, i64 end) {
      const Vec centre = load(row_centres + lane);
      Vec positive{}, negative{};
      for (i64 at = first; at < end; at += lanes) {
        const Vec gradient = load(teacher + at) - load(student + at) * centre;
        store(student + at, positive += larger(Vec{}, gradient));
        store(teacher + at, negative += larger(Vec{}, -gradient));
      }
      for (int i = 0; i < LANES; i++) {
        ends_of(0, lane + i)[chunk + 1] = ends_of(0, lane + i)[chunk] + positive[i];
        ends_of(1, lane + i)[chunk + 1] = ends_of(1, lane + i)[chunk] + negative[i];
      }
    });
  }

  void write_values(i64 lane, i64 row) const {
    args.values[row] = values.totals[lane];
    args.student_entropy[row] = student_entropies.totals[lane];
    args.teacher_entropy[row] = teacher_entropies.totals[lane];
  }

  // A class that several points hit has all their weight at the first.
  void keep(i64 lane, i64 row, int line) {
    const i64 k = args.places / 2;
    i64* ids = args.kept_ids + row * args.places + line * k;
    float* weights = args.kept_weights + row * args.places + line * k;
    const float* sums = (line ? teacher : student) + lane;
    const double *line_ends = ends_of(line, lane), total = line_ends[plan.chunks];
    const float share = (line ? -total : total) / k;
    std::fill_n(ids, k, 0);
    std::fill_n(weights, k, 0.f);
    if (!std::isfinite(total)) weights[0] = NAN;  // an overflow must reach the gradients
    if (!std::isfinite(total) || total == 0) return;

    for (i64 j = 0, chunk = 0, first_of_run = 0; j < k; j++) {
      const double point = (j + args.offsets[row]) * total / k * (1 - 0x1p-50);
      while (chunk + 1 < plan.chunks && line_ends[chunk + 1] <= point) chunk++;
      const double within = point - line_ends[chunk];
      i64 id = chunk * CHUNK;
      for (i64 n = std::min(CHUNK, plan.slots - id); n > 1; n -= n / 2)
        id += sums[(id + n / 2 - 1) * lanes] <= within ? n / 2 : 0;
      if (j && id != ids[j - 1]) first_of_run = j;
      ids[j] = id;
      weights[first_of_run] = (j + 1 - first_of_run) * share;
    }
  }

 private:
  double* ends_of(int line, i64 lane) { return &ends[(line * lanes + lane) * (plan.chunks + 1)]; }

  // Calls visit(chunk, lane, first, end) for each chunk and each vector of lanes. Their entries in
  // the arrays are from `first` to before `end`, and lie `lanes` apart.
  template <class Visit>
  void each_run(Visit visit) const {
    for (i64 chunk = 0; chunk < plan.chunks; chunk++) {
      const i64 end = std::min((chunk + 1) * CHUNK, plan.slots);
      for (i64 lane = 0; lane < lanes; lane += LANES)
        visit(chunk, lane, chunk * CHUNK * lanes + lane, end * lanes);
    }
  }

  // Less the tops.
  void log_sums(const float* logits, const float* tops, float* out) const {
    LaneSums sums;
    each_run([&](i64, i64 lane, i64 first, i64 end) {
      Vec total{};
      for (i64 at = first; at < end; at += lanes)
        total += exp(load(logits + at) - load(tops + lane));
      sums.add(lane, total);
    });
    for (i64 lane = 0; lane < lanes; lane++) out[lane] = log_of_double(sums.totals[lane]);
  }
};

inline void divergence(const Divergence& args) {
  require(args.every_row && !args.ids && !args.excluded && !args.normalize,
          "ValueError: a divergence is of every row, over every class");
  const bool is_thinned = args.rows && args.places;
  require(
      !is_thinned || (args.places % 2 == 0 && args.offsets && args.kept_ids && args.kept_weights),
      "ValueError: a thinning needs offsets, and an even number of places");
  Problem of_student = args;
  of_student.gradient_samples = 0;
  // With one arithmetic, the two plans have the same blocks.
  if (std::min(args.width, args.teacher_width) < 64) of_student.arithmetic = FLOAT32;
  Problem of_teacher = of_student;
  of_teacher.hidden = args.teacher_hidden;
  of_teacher.width = args.teacher_width;
  of_teacher.weight = args.teacher_weight;
  of_teacher.bias = args.teacher_bias;
  std::copy_n(args.teacher_weight_strides, 2, of_teacher.weight_strides);
  std::copy_n(args.teacher_bias_strides, 2, of_teacher.bias_strides);
  of_teacher.temperature = args.teacher_temperature;
  of_teacher.softcap = args.teacher_softcap;

  // All threads' logits together take no more memory than the student's table.
  const i64 most_saved = args.classes * args.width / (2 * std::max<i64>(threads(), 3));
  const Plan student(of_student, most_saved), teacher(of_teacher, most_saved);
  parallel(student.blocks.size(), [&](i64 number) {
    const Block& block = student.blocks[number];
    const i64 size = block.lanes * student.saved_slots;
    const Products products(student.arithmetic);
    const Buffer logits(2 * size);
    float student_tops[BLOCK], teacher_tops[BLOCK];
    write_logits(student, block, products, logits, student_tops);
    write_logits(teacher, block, products, logits + size, teacher_tops);

    each_panel(block.lanes, [&](i64 first, i64 lanes) {
      Call::current->check_signals();
      float* panel = logits + first * student.saved_slots;
      Comparison comparison(args, student, lanes, panel, panel + size);
      comparison.sum_terms(student_tops + first, teacher_tops + first);
      if (is_thinned) comparison.lay_lines();
      for (i64 lane = 0; lane < lanes && first + lane < block.rows; lane++) {
        const i64 row = student.row_in[block.lane + first + lane];
        comparison.write_values(lane, row);
        for (int line = 0; is_thinned && line < 2; line++) comparison.keep(lane, row, line);
      }
    });
  });
}
