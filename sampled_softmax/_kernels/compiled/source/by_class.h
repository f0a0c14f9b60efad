// The pass in which a task owns a range of classes, and adds up their gradients from all rows.
#pragma once

#include "log_sums.h"
#include "rows.h"

constexpr i64 SPAN = 1 << 17;  // floats

class ByClass {
  const Plan& plan;
  const TableGradients& out;
  // A thinned gradient comes from the classes that each row kept, and not from the drawn ones.
  const i64 k = plan.gradient_samples;
  const i64 drawn = k ? 0 : plan.groups * plan.slots;
  ByPlace sorted;           // of the drawn, the N·T targets and the N·k kept
  std::vector<i64> places;  // in `out`, of the first two kinds, or −1

 public:
  i64 count;  // of the rows in `out`

  ByClass(const Plan& plan, const TableGradients& out, const i64* kept_ids)
      : plan(plan), out(out), count(plan.classes) {
    require(out.weight_room >= (out.dense ? plan.classes : out.room),
            "ValueError: too little room for the gradient");
    if (!plan.ids) {
      require(out.room >= count, "ValueError: too little room for the gradient");
      return;
    }
    require(out.distinct_ids || !out.room, "ValueError: too little room for the gradient");
    const i64 own = drawn + plan.rows * plan.targets;
    auto id = [&](i64 i) -> i64 {
      if (i < drawn)
        return plan.expected_counts && std::isinf(plan.expected_counts[i]) ? -1 : plan.ids[i];
      if (i < own) return plan.valid[i - drawn] ? plan.target[i - drawn] : -1;
      require(kept_ids[i - own] < plan.classes, "IndexError: a kept class is outside [0, V)");
      return kept_ids[i - own];
    };
    sorted = ByPlace(own + plan.rows * k, id, plan.classes, out.distinct_ids, out.room);
    count = sorted.count;
    if (!drawn) return;
    places.assign(own, -1);
    for (i64 i = 0, place = 0; i < sorted.starts[count]; i++) {
      place += i == sorted.starts[place + 1];
      places[sorted.order[i]] = place;
    }
  }

  // What the pass reads, for the blocks [begin, end). `exponentials` starts at the first of them.
  // If it is null, the exponentials are computed again.
  struct Inputs {
    const float *log_sum, *grad_log_sum, *grad_target_logits, *cap_derivatives, *kept_weights,
        *exponentials;
    i64 begin, end;
  };

  // The blocks' share of the gradients. Those from block 0 on overwrite, and later ones add.
  void add(const Inputs& in) const {
    if (plan.ids && out.dense && in.begin == 0)
      zero_around(out.distinct_ids, count, out.grad_weight, plan.classes, plan.width, [](i64) {});
    if (k) {
      add_kept(in);
    } else {
      add_drawn(in);
    }
    if (in.end == i64(plan.blocks.size()) && plan.normalize)
      in_pieces(count, PIECE / plan.width, [&](i64 low, i64 high) { undo_normalizing(low, high); });
  }

 private:
  i64 class_at(i64 place) const { return plan.ids ? out.distinct_ids[place] : place; }
  float* row_at(i64 place) const {
    return out.grad_weight + (out.dense ? class_at(place) : place) * plan.width;
  }

  void add_drawn(const Inputs& in) const {
    const i64 work = plan.row_in.size() * plan.slots * plan.width;
    const i64 per_thread = std::clamp<i64>(plan.slots / (threads() * 10 * CHUNK), 1, 8);
    const i64 tasks = work < 1 << 18 ? 1 : std::min(plan.slots, per_thread * threads());
    const i64 unit = plan.slots >= 4 * tasks * CHUNK ? CHUNK : 1;
    // Groups are drawn alike, so the first one's quantiles share out the products evenly. Small
    // groups cost more for each distinct class, whose quantiles then count for more.
    auto bound = [&](i64 task) {
      if (!task || task == tasks) return task ? plan.classes : 0;
      const i64 id = plan.id(0, plan.slots * task / tasks / unit * unit);
      if (plan.groups == 1 || !count) return id;
      const i64 n = ceil_div(plan.rows, plan.groups), even = count * task / tasks;
      return out.distinct_ids[std::min(count - 1, (first_place(id) * n + even * 16) / (n + 16))];
    };
    parallel(tasks, [&](i64 task) { add_range(in, bound(task), bound(task + 1)); });
  }

  // Consecutive blocks of one group, few enough to stay in the cache, packed for the products.
  struct Span {
    i64 first, end, lanes;
  };
  struct Packed : Span {
    Buffer by_row, by_feature;
    std::vector<Hits> hits;
  };

  Span span_from(const Inputs& in, i64 first) const {
    const i64 copies = in.exponentials ? 1 : 2;
    Span span{first, first + 1, plan.blocks[first].lanes};
    while (span.end < in.end && plan.blocks[span.end].group == plan.blocks[first].group &&
           (span.lanes + plan.blocks[span.end].lanes) * plan.padded * copies <= SPAN)
      span.lanes += plan.blocks[span.end++].lanes;
    return span;
  }

  // Consecutive rows that fit the nearest cache are multiplied where they lie.
  const float* in_place(const Block& block) const {
    const i64* rows = &plan.row_in[block.lane];
    const bool fits = plan.arithmetic == FLOAT32 && plan.width == plan.padded &&
                      block.rows * plan.width <= 1 << 13;
    const bool consecutive = !plan.order && rows[block.rows - 1] - rows[0] == block.rows - 1;
    return fits && consecutive ? plan.hidden + rows[0] * plan.width : nullptr;
  }

  void pack(const Inputs& in, const Products& products, Packed& span) const {
    for (i64 b = span.first; b < span.end; b++) {
      const i64 base = plan.blocks[b].lane - plan.blocks[span.first].lane;
      if (!in_place(plan.blocks[b]))
        pack_by_row(plan, plan.blocks[b], products, span.by_row + base * plan.padded);
      if (in.exponentials) continue;
      pack_by_feature(plan, plan.blocks[b], products, span.by_feature + base * plan.padded);
      span.hits.emplace_back(plan, plan.blocks[b]);
    }
  }

  i64 first_place(i64 id) const {
    return plan.ids
               ? std::lower_bound(out.distinct_ids, out.distinct_ids + count, id) - out.distinct_ids
               : id;
  }
  i64 place_of(i64 group, i64 slot) const {
    return plan.ids ? places[group * plan.slots + slot] : slot;
  }

  void add_range(const Inputs& in, i64 low, i64 high) const {
    const Products products(plan.arithmetic);
    if (in.begin == 0) clear(first_place(low), first_place(high));
    for (i64 first = in.begin; first < in.end;) {
      const Span blocks = span_from(in, first);
      const i64 scored = in.exponentials ? 0 : blocks.lanes;
      Packed span{blocks, Buffer(blocks.lanes * plan.padded), Buffer(scored * plan.padded), {}};
      pack(in, products, span);
      const i64 group = plan.blocks[first].group, last = plan.first_slot(group, high);
      for (i64 slot = plan.first_slot(group, low), next; slot < last; slot = next) {
        Call::current->check_signals();
        next = std::min(last, (slot / CHUNK + 1) * CHUNK);
        add_chunk(in, products, span, slot, next);
      }
      for (; first < span.end; first++) add_targets(in, plan.blocks[first], low, high);
      first = span.end;
    }
  }

  float of_target(const Inputs& in, i64 index) const {
    return in.grad_target_logits[index] * (in.cap_derivatives ? in.cap_derivatives[index] : 1) *
           plan.scale;
  }

  void add_targets(const Inputs& in, const Block& block, i64 low, i64 high) const {
    for (i64 lane = 0; lane < block.rows; lane++)
      for (i64 t = 0, row = plan.row_in[block.lane + lane]; t < plan.targets; t++) {
        const i64 index = row * plan.targets + t, id = plan.target[index];
        if (id < low || id >= high || !plan.valid[index]) continue;
        const i64 place = plan.ids ? places[drawn + index] : id;
        const float grad = of_target(in, index);
        blend(row_at(place), 1, plan.hidden + row * plan.width, grad, plan.width);
        out.grad_bias[place] += grad;
      }
  }

  void clear(i64 low, i64 high) const {
    for (i64 place = low; place < high; place++) std::fill_n(row_at(place), plan.width, 0.f);
    std::fill(out.grad_bias + low, out.grad_bias + high, 0.f);
  }

  // The targets and the kept classes, of all rows at once. They reach most places, so each place
  // lists its rows and is written just once.
  void add_kept(const Inputs& in) const {
    const uint32_t targets = plan.rows * plan.targets;
    in_pieces(count, PIECE / plan.width, [&](i64 low, i64 high) {
      WeightedRows rows(sorted.starts[high] - sorted.starts[low], plan.width);
      std::vector<i64> ends(high - low);
      for (i64 place = low; place < high; place++) {
        double total = 0;
        for (i64 at = sorted.starts[place]; at < sorted.starts[place + 1]; at++) {
          const uint32_t index = sorted.order[at];  // 32-bit divisions are the faster
          const bool is_target = index < targets;
          const i64 row =
              is_target ? index / uint32_t(plan.targets) : (index - targets) / uint32_t(k);
          const float grad =
              is_target ? of_target(in, index)
                        : in.grad_log_sum[row] * plan.scale * in.kept_weights[index - targets];
          rows.list(plan.hidden + row * plan.width, grad);
          total += grad;
        }
        out.grad_bias[place] = total;
        ends[place - low] = rows.size();
      }
      for (i64 place = low; place < high; place++)
        rows.sum(row_at(place), /*add=*/false, ends[place - low]);
    });
  }

  // From the gradients of the unit vectors to those of the table's rows.
  void undo_normalizing(i64 low, i64 high) const {
    const Buffer w(plan.width);
    for (i64 place = low; place < high; place++) {
      if (plan.ids && place + 8 < high) plan.expect(out.distinct_ids[place + 8]);
      copy(w, plan.vector(class_at(place)), plan.width, 0, plan.weight_strides[1]);
      plan.undo_normalizing(row_at(place), w);
    }
  }

  // The slots [slot, next) of the span's group.
  void add_chunk(const Inputs& in, const Products& products, const Packed& span, i64 slot,
                 i64 next) const {
    const i64 first = span.first, end = span.end;
    constexpr i64 ROW = BLOCK + 16;
    const i64 group = plan.blocks[first].group, real = next - slot,
              count = round_up(real, plan.multiple);
    const Buffer sums(CHUNK * plan.stride), logits(CHUNK * PANEL);
    const Buffer logit_grads(CHUNK * ROW), spare(CHUNK * ROW);
    Vec totals[CHUNK];
    std::fill_n(totals, real, Vec{});
    Chunk chunk(plan, products);
    if (!in.exponentials) chunk.gather(group, slot, next);

    for (i64 b = first; b < end; b++) {
      const Block& block = plan.blocks[b];
      const i64 base = block.lane - plan.blocks[first].lane;
      each_panel(block.lanes, [&](i64 lane, i64 lanes) {
        float log_sum[PANEL], factors[PANEL], largest[PANEL];
        for (i64 i = 0; i < lanes; i++) {
          const i64 row = plan.row_in[block.lane + lane + i];
          log_sum[i] = row < 0 ? -LOWEST : in.log_sum[row];
          factors[i] = row < 0 ? 0 : in.grad_log_sum[row] * plan.scale;
        }
        const float* u = logits;
        if (in.exponentials) {
          const float* panel =
              in.exponentials + plan.saved_size(block.lane - plan.blocks[in.begin].lane + lane);
          const float* shifts = panel + (plan.saved_slots + slot / CHUNK) * lanes;
          for (i64 j = 0; j < lanes; j += LANES)
            store(factors + j, load(factors + j) * exp(load(shifts + j) - load(log_sum + j)));
          u = panel + slot * lanes;
        } else {
          chunk.logits(span.by_feature + (base + lane) * plan.padded, lanes,
                       span.hits[b - first].at(lane, slot), logits, largest);
          for (i64 j = 0; j < lanes; j += LANES)
            chunk.exponentiate(logits, lanes, j, load(log_sum + j));
        }
        for (i64 c = 0; c < real; c++) {
          Vec total = totals[c];
          for (i64 j = 0; j < lanes; j += LANES) {
            const Vec grad = load(u + c * lanes + j) * load(factors + j);
            store(logit_grads + c * ROW + lane + j, grad);
            total += grad;
          }
          totals[c] = total;
        }
      });
      const Left left = products.left(logit_grads, ROW, count, block.lanes, spare);
      const float* rows = in_place(block);
      each_panel(plan.padded, [&](i64 feature, i64 features) {
        const float* packed = span.by_row + base * plan.padded + feature * block.lanes;
        const Right right = rows ? Right{rows + feature, plan.width} : Right{packed, features};
        products.multiply(left, right, count, features, round_up(block.rows, plan.multiple),
                          sums + feature, plan.stride, b > first);
      });
    }
    for (i64 c = 0; c < real; c++) {
      const i64 place = place_of(group, slot + c);
      if (place < 0) continue;
      blend(row_at(place), 1, sums + c * plan.stride, 1, plan.width);
      out.grad_bias[place] += sum(totals[c]);
    }
  }
};

// The table's gradients from those of the log-sums.
inline void backward(Backward& args) {
  const Plan plan(args);
  check_saved(plan, args);
  const ByClass pass(plan, args, args.kept_ids);
  pass.add({args.log_sum, args.grad_log_sum, args.grad_target_logits, args.cap_derivatives,
            args.kept_weights, args.exponentials, 0, i64(plan.blocks.size())});
  args.distinct = pass.count;
}
