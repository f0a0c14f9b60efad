// The pass in which a task owns a range of classes, and adds up their gradients from all rows.
#pragma once

#include "rows.h"
#include "singles.h"

// Gradients of the table's rows. For a sample `ids` gets the distinct classes in order, `room` at
// most, and the others one row for each. Without one, they have a row for every class.
struct TableGradients {
  i64* ids;
  float *weight, *bias;
  i64 room;
};

constexpr i64 SPAN = 1 << 17;  // floats

class ByClass {
  const Plan& p;
  const TableGradients& out;
  std::vector<i64> places;  // in `out`, of the G·m candidates, the N·T targets and the N·r own
  std::vector<uint32_t> by_place;

 public:
  i64 count;  // of the rows in `out`

  ByClass(const Plan& plan, const TableGradients& out) : p(plan), out(out), count(p.classes) {
    if (!p.ids) {
      require(out.room >= count, "ValueError: too little room for the gradient");
      return;
    }
    const i64 drawn = p.groups * p.slots;
    places.resize(drawn + p.rows * (p.targets + p.own));
    for (i64 i = 0; i < drawn; i++) places[i] = p.counts && std::isinf(p.counts[i]) ? -1 : p.ids[i];
    for (i64 i = 0; i < p.rows * p.targets; i++) places[drawn + i] = p.valid[i] ? p.target[i] : -1;
    i64* own = places.data() + drawn + p.rows * p.targets;
    for (i64 row = 0; p.own && row < p.rows; row++) {
      const bool skipped = p.skips(row);
      for (i64 i = row * p.own; i < (row + 1) * p.own; i++)
        own[i] = skipped || std::isinf(p.own_counts[i]) ? -1 : p.own_ids[i];
    }
    count = number_distinct(places, p.classes, out.ids, out.room, by_place);
  }

  // What the pass reads, for the blocks [begin, end). `kept` starts at the first of them. If it is
  // null, the exponentials are computed again.
  struct Inputs {
    const float *log_rest, *grad_rest, *grad_logits, *factors, *kept;
    i64 begin, end;
  };

  // The blocks' share of the gradients. Those from block 0 on overwrite, and later ones add.
  void add(const Inputs& in) const {
    if (p.own) add_own(in);
    const i64 work = p.row_in.size() * p.slots * p.width;
    const i64 each = std::clamp<i64>(p.slots / (threads() * 10 * CHUNK), 1, 8);
    const i64 tasks = work < 1 << 18 ? 1 : std::min(p.slots, each * threads());
    const i64 unit = p.slots >= 4 * tasks * CHUNK ? CHUNK : 1;
    // Groups are drawn alike, so the first one's quantiles share out the products evenly. Small
    // groups cost more for each distinct class, whose quantiles then count for more.
    auto bound = [&](i64 task) {
      if (!task || task == tasks) return task ? p.classes : 0;
      const i64 id = p.id(0, p.slots * task / tasks / unit * unit);
      if (p.groups == 1 || !count) return id;
      const i64 n = ceil_div(p.rows, p.groups), even = count * task / tasks;
      return out.ids[std::min(count - 1, (first_place(id) * n + even * 16) / (n + 16))];
    };
    parallel(tasks, [&](i64 task) { add_range(in, bound(task), bound(task + 1)); });
    if (in.end == i64(p.blocks.size()) && p.normalize)
      in_pieces(count, PIECE / p.width, [&](i64 low, i64 high) { undo_normalizing(low, high); });
  }

 private:
  // Consecutive blocks of one group, few enough to stay in the cache, packed for the products.
  struct Span {
    i64 first, end;
    float *by_row, *by_feature;
    std::vector<i64> hits;
  };

  Span pack(const Inputs& in, const Products& products, i64 first) const {
    const Block& head = p.blocks[first];
    const i64 copies = in.kept ? 1 : 2;
    i64 end = first + 1, lanes = head.lanes;
    while (end < in.end && p.blocks[end].group == head.group &&
           (lanes + p.blocks[end].lanes) * p.padded * copies <= SPAN)
      lanes += p.blocks[end++].lanes;
    thread_local Scratch scratch;
    float* memory = scratch.get(lanes * p.padded * copies);
    Span span{first, end, memory, memory + lanes * p.padded,
              std::vector<i64>(in.kept ? 0 : lanes * p.targets)};
    for (i64 b = first; b < end; b++) {
      const i64 base = p.blocks[b].lane - head.lane;
      pack_by_row(p, p.blocks[b], products, span.by_row + base * p.padded);
      if (in.kept) continue;
      pack_by_feature(p, p.blocks[b], products, span.by_feature + base * p.padded);
      find_hits(p, p.blocks[b], span.hits.data() + base * p.targets);
    }
    return span;
  }

  i64 first_place(i64 id) const {
    return p.ids ? std::lower_bound(out.ids, out.ids + count, id) - out.ids : id;
  }
  i64 place_of(i64 group, i64 slot) const { return p.ids ? places[group * p.slots + slot] : slot; }

  void add_range(const Inputs& in, i64 low, i64 high) const {
    const Products products(p.arithmetic);
    if (in.begin == 0 && !p.own) clear(first_place(low), first_place(high));
    for (i64 first = in.begin; first < in.end;) {
      const Span span = pack(in, products, first);
      const i64 group = p.blocks[first].group, last = p.first_slot(group, high);
      for (i64 slot = p.first_slot(group, low), next; slot < last; slot = next) {
        next = std::min(last, (slot / CHUNK + 1) * CHUNK);
        add_chunk(in, products, span, slot, next);
      }
      for (; first < span.end; first++) add_targets(in, p.blocks[first], low, high);
    }
  }

  void add_targets(const Inputs& in, const Block& block, i64 low, i64 high) const {
    for (i64 lane = 0; lane < block.rows; lane++)
      for (i64 t = 0, row = p.row_in[block.lane + lane]; t < p.targets; t++) {
        const i64 index = row * p.targets + t, id = p.target[index];
        if (id < low || id >= high || !p.valid[index]) continue;
        const i64 place = p.ids ? places[p.groups * p.slots + index] : id;
        const float bend = in.factors ? in.factors[index + row * p.own] : 1;
        const float pull = in.grad_logits[index] * bend * p.scale;
        blend(out.weight + place * p.width, 1, p.hidden + row * p.width, pull, p.width);
        out.bias[place] += pull;
      }
  }

  void clear(i64 low, i64 high) const {
    std::fill(out.weight + low * p.width, out.weight + high * p.width, 0.f);
    std::fill(out.bias + low, out.bias + high, 0.f);
  }

  // The rows' own candidates. They reach most places, which are cleared while they are in the
  // cache.
  void add_own(const Inputs& in) const {
    std::vector<float> pulls(p.rows);  // 0 for the rows of other blocks
    for (i64 b = in.begin; b < in.end; b++)
      for (i64 lane = p.blocks[b].lane, end = lane + p.blocks[b].rows; lane < end; lane++)
        pulls[p.row_in[lane]] = in.grad_rest[p.row_in[lane]] * p.scale;
    const i64 first = p.groups * p.slots + p.rows * p.targets;
    in_pieces(count, PIECE / p.width, [&](i64 low, i64 high) {
      if (in.begin == 0) clear(low, high);
      auto at = std::partition_point(by_place.begin(), by_place.end(),
                                     [&](uint32_t i) { return places[i] < low; });
      for (; at < by_place.end() && places[*at] < high; at++) {
        if (*at < first) continue;
        const i64 index = *at - first, row = uint32_t(index) / uint32_t(p.own), place = places[*at];
        if (pulls[row] == 0) continue;
        const float pull = pulls[row] * in.factors[index + (row + 1) * p.targets];
        blend(out.weight + place * p.width, 1, p.hidden + row * p.width, pull, p.width);
        out.bias[place] += pull;
      }
    });
  }

  // From the gradients of the unit vectors to those of the table's rows.
  void undo_normalizing(i64 low, i64 high) const {
    thread_local Scratch scratch;
    float* w = scratch.get(p.width);
    for (i64 place = low; place < high; place++) {
      if (p.ids && place + 8 < high) p.expect(out.ids[place + 8]);
      copy(w, p.vector(p.ids ? out.ids[place] : place), p.width, 0, p.weight_step);
      p.undo_normalizing(out.weight + place * p.width, w);
    }
  }

  // The slots [slot, next) of the span's group.
  void add_chunk(const Inputs& in, const Products& products, const Span& span, i64 slot,
                 i64 next) const {
    const i64 first = span.first, end = span.end;
    constexpr i64 ROW = BLOCK + 16;
    const i64 group = p.blocks[first].group, real = next - slot, count = round_up(real, p.multiple);
    thread_local Scratch scratch;
    float* sums = scratch.get(CHUNK * (p.stride + 2 * ROW + PANEL));  // (count, stride)
    float* pulls = sums + CHUNK * p.stride;                           // the logits' gradients
    float *spare = pulls + CHUNK * ROW, *logits = spare + CHUNK * ROW;
    Vec totals[CHUNK];
    std::fill_n(totals, real, Vec{});
    Chunk chunk(p, products);
    if (!in.kept) chunk.gather(group, slot, next);

    for (i64 b = first; b < end; b++) {
      const Block& block = p.blocks[b];
      const i64 base = block.lane - p.blocks[first].lane;
      each_panel(block.lanes, [&](i64 lane, i64 lanes) {
        float log_rest[PANEL], factors[PANEL], largest[PANEL];
        for (i64 i = 0; i < lanes; i++) {
          const i64 row = p.row_in[block.lane + lane + i];
          log_rest[i] = row < 0 ? -LOWEST : in.log_rest[row];
          factors[i] = row < 0 ? 0 : in.grad_rest[row] * p.scale;
        }
        const float* u = logits;
        if (in.kept) {
          const float* panel = in.kept + p.kept_size(block.lane - p.blocks[in.begin].lane + lane);
          const float* shifts = panel + (p.kept_slots + slot / CHUNK) * lanes;
          for (i64 j = 0; j < lanes; j += LANES)
            store(factors + j, load(factors + j) * exp(load(shifts + j) - load(log_rest + j)));
          u = panel + slot * lanes;
        } else {
          chunk.logits(span.by_feature + (base + lane) * p.padded, &p.row_in[block.lane + lane],
                       lanes, span.hits.data() + (base + lane) * p.targets, logits, largest);
          for (i64 j = 0; j < lanes; j += LANES)
            chunk.exponentiate(logits, lanes, j, load(log_rest + j));
        }
        for (i64 c = 0; c < real; c++) {
          Vec total = totals[c];
          for (i64 j = 0; j < lanes; j += LANES) {
            const Vec pull = load(u + c * lanes + j) * load(factors + j);
            store(pulls + c * ROW + lane + j, pull);
            total += pull;
          }
          totals[c] = total;
        }
      });
      const Left left = products.left(pulls, ROW, count, block.lanes, spare);
      each_panel(p.padded, [&](i64 feature, i64 features) {
        products.multiply(left, span.by_row + base * p.padded + feature * block.lanes, count,
                          features, round_up(block.rows, p.multiple), sums + feature, p.stride,
                          b > first);
      });
    }
    for (i64 c = 0; c < real; c++) {
      const i64 place = place_of(group, slot + c);
      if (place < 0) continue;
      blend(out.weight + place * p.width, 1, sums + c * p.stride, 1, p.width);
      out.bias[place] += sum(totals[c]);
    }
  }
};

// The table's gradients from those of the terms. Returns how many rows they have.
inline i64 backward(const Problem& problem, const Terms& terms, const float* grad_rest,
                    const float* grad_logits, const TableGradients& out) {
  const Plan p(problem);
  require(!terms.kept || terms.kept_size >= p.kept_size(p.row_in.size()),
          "ValueError: the kept exponentials are too few");
  require(terms.factors || !(p.own || p.softcap), "ValueError: the factors are missing");
  const ByClass pass(p, out);
  pass.add(
      {terms.log_rest, grad_rest, grad_logits, terms.factors, terms.kept, 0, i64(p.blocks.size())});
  return pass.count;
}
