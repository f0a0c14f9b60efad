// The pass in which a task owns a range of classes, and adds up their gradients from all rows.
#pragma once

#include "row_terms.h"
#include "rows.h"

constexpr i64 SPAN = 1 << 17;  // floats

class ByClass {
  const Plan& p;
  const TableGradients& out;
  // The shared candidates, and each row's own classes: its row candidates, or all that it kept.
  const i64 drawn = p.gradient_samples ? 0 : p.groups * p.slots;
  const i64 each = p.gradient_samples ? p.gradient_samples : p.row_samples;
  ByPlace sorted;           // of the drawn, the N·T targets and the N·each
  std::vector<i64> places;  // in `out`, of the first two kinds, or −1

 public:
  i64 count;  // of the rows in `out`

  ByClass(const Plan& plan, const TableGradients& out, const i64* kept_ids)
      : p(plan), out(out), count(p.classes) {
    require(out.weight_room >= (out.dense ? p.classes : out.room),
            "ValueError: too little room for the gradient");
    if (!p.ids) {
      require(out.room >= count, "ValueError: too little room for the gradient");
      return;
    }
    require(out.distinct_ids || !out.room, "ValueError: too little room for the gradient");
    const i64 own = drawn + p.rows * p.targets;
    auto id = [&](i64 i) -> i64 {
      if (i < drawn) return p.expected_counts && std::isinf(p.expected_counts[i]) ? -1 : p.ids[i];
      if (i < own) return p.valid[i - drawn] ? p.target[i - drawn] : -1;
      if (p.gradient_samples)
        return require(kept_ids[i - own] < p.classes, "IndexError: a kept class is outside [0, V)"),
               kept_ids[i - own];
      const bool unused = p.skips((i - own) / each) || std::isinf(p.row_expected_counts[i - own]);
      return unused ? -1 : p.row_ids[i - own];
    };
    sorted = ByPlace(own + p.rows * each, id, p.classes, out.distinct_ids, out.room);
    count = sorted.count;
    if (!drawn) return;
    places.assign(own + 1, -1);
    for (i64 i = 0, place = 0; i < sorted.starts[count]; place += ++i == sorted.starts[place + 1])
      places[std::min<i64>(sorted.order[i], own)] = place;
  }

  // What the pass reads, for the blocks [begin, end). `exponentials` starts at the first of them.
  // If it is null, the exponentials are computed again. `row_weights` are of the N·each.
  struct Inputs {
    const float *log_sum, *grad_log_sum, *grad_target_logits, *cap_derivatives, *row_weights,
        *exponentials;
    i64 begin, end;
  };

  // The blocks' share of the gradients. Those from block 0 on overwrite, and later ones add.
  void add(const Inputs& in) const {
    if (p.ids && out.dense && in.begin == 0)
      zero_around(out.distinct_ids, count, out.grad_weight, p.classes, p.width, [](i64) {});
    if (each) add_by_place(in);
    if (!p.gradient_samples) add_shared(in);
    if (in.end == i64(p.blocks.size()) && p.normalize)
      in_pieces(count, PIECE / p.width, [&](i64 low, i64 high) { undo_normalizing(low, high); });
  }

 private:
  i64 class_at(i64 place) const { return p.ids ? out.distinct_ids[place] : place; }
  float* row_at(i64 place) const {
    return out.grad_weight + (out.dense ? class_at(place) : place) * p.width;
  }

  void add_shared(const Inputs& in) const {
    const i64 work = p.row_in.size() * p.slots * p.width;
    const i64 per_thread = std::clamp<i64>(p.slots / (threads() * 10 * CHUNK), 1, 8);
    const i64 tasks = work < 1 << 18 ? 1 : std::min(p.slots, per_thread * threads());
    const i64 unit = p.slots >= 4 * tasks * CHUNK ? CHUNK : 1;
    // Groups are drawn alike, so the first one's quantiles share out the products evenly. Small
    // groups cost more for each distinct class, whose quantiles then count for more.
    auto bound = [&](i64 task) {
      if (!task || task == tasks) return task ? p.classes : 0;
      const i64 id = p.id(0, p.slots * task / tasks / unit * unit);
      if (p.groups == 1 || !count) return id;
      const i64 n = ceil_div(p.rows, p.groups), even = count * task / tasks;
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
    Span span{first, first + 1, p.blocks[first].lanes};
    while (span.end < in.end && p.blocks[span.end].group == p.blocks[first].group &&
           (span.lanes + p.blocks[span.end].lanes) * p.padded * copies <= SPAN)
      span.lanes += p.blocks[span.end++].lanes;
    return span;
  }

  // Consecutive rows that fit the nearest cache are multiplied where they lie.
  const float* in_place(const Block& block) const {
    const i64* rows = &p.row_in[block.lane];
    const bool fits =
        p.arithmetic == FLOAT32 && p.width == p.padded && block.rows * p.width <= 1 << 13;
    const bool consecutive = !p.order && rows[block.rows - 1] - rows[0] == block.rows - 1;
    return fits && consecutive ? p.hidden + rows[0] * p.width : nullptr;
  }

  void pack(const Inputs& in, const Products& products, Packed& span) const {
    for (i64 b = span.first; b < span.end; b++) {
      const i64 base = p.blocks[b].lane - p.blocks[span.first].lane;
      if (!in_place(p.blocks[b]))
        pack_by_row(p, p.blocks[b], products, span.by_row + base * p.padded);
      if (in.exponentials) continue;
      pack_by_feature(p, p.blocks[b], products, span.by_feature + base * p.padded);
      span.hits.emplace_back(p, p.blocks[b]);
    }
  }

  i64 first_place(i64 id) const {
    return p.ids
               ? std::lower_bound(out.distinct_ids, out.distinct_ids + count, id) - out.distinct_ids
               : id;
  }
  i64 place_of(i64 group, i64 slot) const { return p.ids ? places[group * p.slots + slot] : slot; }

  void add_range(const Inputs& in, i64 low, i64 high) const {
    const Products products(p.arithmetic);
    if (in.begin == 0 && !each) clear(first_place(low), first_place(high));
    for (i64 first = in.begin; first < in.end;) {
      const Span blocks = span_from(in, first);
      const i64 scored = in.exponentials ? 0 : blocks.lanes;
      Packed span{blocks, Buffer(blocks.lanes * p.padded), Buffer(scored * p.padded), {}};
      pack(in, products, span);
      const i64 group = p.blocks[first].group, last = p.first_slot(group, high);
      for (i64 slot = p.first_slot(group, low), next; slot < last; slot = next) {
        Call::current->check_signals();
        next = std::min(last, (slot / CHUNK + 1) * CHUNK);
        add_chunk(in, products, span, slot, next);
      }
      for (; !each && first < span.end; first++) add_targets(in, p.blocks[first], low, high);
      first = span.end;
    }
  }

  float of_target(const Inputs& in, i64 index) const {
    return in.grad_target_logits[index] * (in.cap_derivatives ? in.cap_derivatives[index] : 1) *
           p.scale;
  }

  void add_targets(const Inputs& in, const Block& block, i64 low, i64 high) const {
    for (i64 lane = 0; lane < block.rows; lane++)
      for (i64 t = 0, row = p.row_in[block.lane + lane]; t < p.targets; t++) {
        const i64 index = row * p.targets + t, id = p.target[index];
        if (id < low || id >= high || !p.valid[index]) continue;
        const i64 place = p.ids ? places[drawn + index] : id;
        const float grad = of_target(in, index);
        blend(row_at(place), 1, p.hidden + row * p.width, grad, p.width);
        out.grad_bias[place] += grad;
      }
  }

  void clear(i64 low, i64 high) const {
    for (i64 place = low; place < high; place++) std::fill_n(row_at(place), p.width, 0.f);
    std::fill(out.grad_bias + low, out.grad_bias + high, 0.f);
  }

  // The targets and the rows' own classes. They reach most places, so each is written just once.
  void add_by_place(const Inputs& in) const {
    std::vector<char> is_due(p.rows);
    for (i64 b = in.begin; b < in.end; b++)
      for (i64 lane = p.blocks[b].lane, end = lane + p.blocks[b].rows; lane < end; lane++)
        is_due[p.row_in[lane]] = true;
    const uint32_t targets = p.rows * p.targets;
    in_pieces(count, PIECE / p.width, [&](i64 low, i64 high) {
      WeightedRows rows(sorted.starts[high] - sorted.starts[low], p.width);
      std::vector<i64> ends(high - low);
      for (i64 place = low; place < high; place++) {
        double total = in.begin ? out.grad_bias[place] : 0;
        for (i64 at = sorted.starts[place]; at < sorted.starts[place + 1]; at++) {
          if (sorted.order[at] < drawn) continue;
          const uint32_t index = sorted.order[at] - drawn;
          const bool is_target = index < targets;
          const i64 row =
              is_target ? index / uint32_t(p.targets) : (index - targets) / uint32_t(each);
          if (!is_due[row]) continue;
          const float grad = is_target
                                 ? of_target(in, index)
                                 : in.grad_log_sum[row] * p.scale * in.row_weights[index - targets];
          rows.list(p.hidden + row * p.width, grad), total += grad;
        }
        out.grad_bias[place] = total, ends[place - low] = rows.size();
      }
      for (i64 place = low; place < high; place++)
        rows.sum(row_at(place), in.begin, ends[place - low]);
    });
  }

  // From the gradients of the unit vectors to those of the table's rows.
  void undo_normalizing(i64 low, i64 high) const {
    const Buffer w(p.width);
    for (i64 place = low; place < high; place++) {
      if (p.ids && place + 8 < high) p.expect(out.distinct_ids[place + 8]);
      copy(w, p.vector(class_at(place)), p.width, 0, p.weight_strides[1]);
      p.undo_normalizing(row_at(place), w);
    }
  }

  // The slots [slot, next) of the span's group.
  void add_chunk(const Inputs& in, const Products& products, const Packed& span, i64 slot,
                 i64 next) const {
    const i64 first = span.first, end = span.end;
    constexpr i64 ROW = BLOCK + 16;
    const i64 group = p.blocks[first].group, real = next - slot, count = round_up(real, p.multiple);
    const Buffer sums(CHUNK * p.stride), logits(CHUNK * PANEL);
    const Buffer logit_grads(CHUNK * ROW), spare(CHUNK * ROW);
    Vec totals[CHUNK];
    std::fill_n(totals, real, Vec{});
    Chunk chunk(p, products);
    if (!in.exponentials) chunk.gather(group, slot, next);

    for (i64 b = first; b < end; b++) {
      const Block& block = p.blocks[b];
      const i64 base = block.lane - p.blocks[first].lane;
      each_panel(block.lanes, [&](i64 lane, i64 lanes) {
        float log_sum[PANEL], factors[PANEL], largest[PANEL];
        for (i64 i = 0; i < lanes; i++) {
          const i64 row = p.row_in[block.lane + lane + i];
          log_sum[i] = row < 0 ? -LOWEST : in.log_sum[row];
          factors[i] = row < 0 ? 0 : in.grad_log_sum[row] * p.scale;
        }
        const float* u = logits;
        if (in.exponentials) {
          const float* panel =
              in.exponentials + p.saved_size(block.lane - p.blocks[in.begin].lane + lane);
          const float* shifts = panel + (p.saved_slots + slot / CHUNK) * lanes;
          for (i64 j = 0; j < lanes; j += LANES)
            store(factors + j, load(factors + j) * exp(load(shifts + j) - load(log_sum + j)));
          u = panel + slot * lanes;
        } else {
          chunk.logits(span.by_feature + (base + lane) * p.padded, &p.row_in[block.lane + lane],
                       lanes, span.hits[b - first].at(lane, slot), logits, largest);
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
      each_panel(p.padded, [&](i64 feature, i64 features) {
        const float* packed = span.by_row + base * p.padded + feature * block.lanes;
        const Right right = rows ? Right{rows + feature, p.width} : Right{packed, features};
        products.multiply(left, right, count, features, round_up(block.rows, p.multiple),
                          sums + feature, p.stride, b > first);
      });
    }
    for (i64 c = 0; c < real; c++) {
      const i64 place = place_of(group, slot + c);
      if (place < 0) continue;
      blend(row_at(place), 1, sums + c * p.stride, 1, p.width);
      out.grad_bias[place] += sum(totals[c]);
    }
  }
};

// The table's gradients from those of the terms.
inline void backward(Backward& b) {
  const Plan p(b);
  check_saved(p, b);
  const ByClass pass(p, b, b.kept_ids);
  pass.add({b.log_sum, b.grad_log_sum, b.grad_target_logits, b.cap_derivatives,
            p.gradient_samples ? b.kept_weights : b.row_weights, b.exponentials, 0,
            i64(p.blocks.size())});
  b.distinct = pass.count;
}
