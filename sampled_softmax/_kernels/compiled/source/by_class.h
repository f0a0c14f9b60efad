// The pass in which a task owns a range of classes, and adds up their gradients from all rows.
#pragma once

#include "by_row.h"
#include "rows.h"

// Gradients of the table's rows. For a sample `ids` gets the distinct classes in order, `room` at
// most, and the others one row for each. Without one, they have a row for every class.
struct TableGradients {
  i64* ids;
  float *weight, *bias;
  i64 room;
};

class ByClass {
  const Plan& p;
  const TableGradients& out;
  std::vector<i64> places;  // in `out`, of the G·m candidates and then of the N·T targets

 public:
  i64 count;  // of the rows in `out`

  ByClass(const Plan& plan, const TableGradients& out) : p(plan), out(out), count(p.classes) {
    if (!p.ids) {
      require(out.room >= count, "ValueError: too little room for the gradient");
      return;
    }
    const i64 drawn = p.groups * p.slots;
    places.resize(drawn + p.rows * p.targets);
    for (i64 i = 0; i < drawn; i++) places[i] = p.counts && std::isinf(p.counts[i]) ? -1 : p.ids[i];
    for (i64 i = 0; i < p.rows * p.targets; i++) places[drawn + i] = p.padding[i] ? -1 : p.target[i];
    count = number_distinct(places, p.classes, out.ids, out.room);
  }

  // What the pass reads, for the blocks [begin, end). All but the first three start at `begin`.
  struct Inputs {
    const float *log_rest, *grad_rest, *grad_logits;
    const float *by_row, *kept;
    const float* by_feature;  // these two serve to compute the exponentials again, if none were kept
    const i64* hits;
    i64 begin, end;
  };

  // The blocks' share of the gradients. Those from block 0 on overwrite, and later ones add.
  void add(const Inputs& in) const {
    const i64 work = p.row_in.size() * p.slots * p.width;
    const i64 each = std::clamp<i64>(p.slots / (threads() * 2 * CHUNK), 1, 8);
    const i64 tasks = work < 1 << 18 ? 1 : std::min(p.slots, each * threads());
    const i64 unit = p.slots >= 4 * tasks * CHUNK ? CHUNK : 1;
    auto bound = [&](i64 task) {  // groups are drawn alike, so the first one's quantiles serve all
      return !task ? 0 : task == tasks ? p.classes : p.id(0, p.slots * task / tasks / unit * unit);
    };
    parallel(tasks, [&](i64 task) { add_range(in, bound(task), bound(task + 1)); });
  }

 private:
  void add_range(const Inputs& in, i64 low, i64 high) const {
    const Products products(p.arithmetic);
    if (in.begin == 0) {
      auto place = [&](i64 id) { return p.ids ? std::lower_bound(out.ids, out.ids + count, id) - out.ids : id; };
      std::fill(out.weight + place(low) * p.width, out.weight + place(high) * p.width, 0.f);
      std::fill(out.bias + place(low), out.bias + place(high), 0.f);
    }
    for (i64 first = in.begin, end = first; first < in.end; first = end) {
      const i64 group = p.blocks[first].group, last = p.first_slot(group, high);
      while (end < in.end && p.blocks[end].group == group) end++;
      for (i64 slot = p.first_slot(group, low), next; slot < last; slot = next) {
        next = std::min(last, (slot / CHUNK + 1) * CHUNK);
        add_chunk(in, products, first, end, slot, next);
      }
    }
    for (i64 b = in.begin; b < in.end; b++)
      for (i64 lane = 0; lane < p.blocks[b].rows; lane++)
        for (i64 t = 0, row = p.row_in[p.blocks[b].lane + lane]; t < p.targets; t++) {
          const i64 index = row * p.targets + t, id = p.target[index];
          if (id < low || id >= high || p.padding[index]) continue;
          const i64 place = p.ids ? places[p.groups * p.slots + index] : id;
          const float pull = in.grad_logits[index] * p.scale;
          blend(out.weight + place * p.width, 1, p.hidden + row * p.width, pull, p.width);
          out.bias[place] += pull;
        }
  }

  // The slots [slot, next) of one group, against its blocks [first, end).
  void add_chunk(const Inputs& in, const Products& products, i64 first, i64 end, i64 slot,
                 i64 next) const {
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
      const i64 base = block.lane - p.blocks[in.begin].lane;
      each_panel(block.lanes, [&](i64 lane, i64 lanes) {
        float log_rest[PANEL], factors[PANEL], largest[PANEL];
        for (i64 i = 0; i < lanes; i++) {
          const i64 row = p.row_in[block.lane + lane + i];
          log_rest[i] = row < 0 ? -LOWEST : in.log_rest[row];
          factors[i] = row < 0 ? 0 : in.grad_rest[row] * p.scale;
        }
        const float* u = logits;
        if (in.kept) {
          const float* panel = in.kept + p.kept_size(base + lane);
          const float* shifts = panel + (p.kept_slots + slot / CHUNK) * lanes;
          for (i64 j = 0; j < lanes; j += LANES)
            store(factors + j, load(factors + j) * exp(load(shifts + j) - load(log_rest + j)));
          u = panel + slot * lanes;
        } else {
          chunk.logits(in.by_feature + (base + lane) * p.padded, lanes,
                       in.hits + (base + lane) * p.targets, logits, largest);
          for (i64 j = 0; j < lanes; j += LANES)
            for (i64 c = 0; c < real; c++)
              store(logits + c * lanes + j, exp(load(logits + c * lanes + j) - load(log_rest + j)));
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
        products.multiply(left, in.by_row + base * p.padded + feature * block.lanes, count, features,
                          round_up(block.rows, p.multiple), sums + feature, p.stride, b > first);
      });
    }
    for (i64 c = 0; c < real; c++) {
      const i64 place = p.ids ? places[group * p.slots + slot + c] : slot + c;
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
  const i64 lanes = p.row_in.size(), blocks = p.blocks.size();
  require(!terms.kept || terms.kept_size >= p.kept_size(lanes),
          "ValueError: the kept exponentials are too few");
  thread_local Scratch scratch;
  float* rows = scratch.get(lanes * p.padded * (terms.kept ? 1 : 2));
  float* features = rows + lanes * p.padded;
  std::vector<i64> hits(terms.kept ? 0 : lanes * p.targets);
  parallel(blocks, [&](i64 b) {
    const Products products(p.arithmetic);
    const Block& block = p.blocks[b];
    pack_by_row(p, block, products, rows + block.lane * p.padded);
    if (terms.kept) return;
    pack_by_feature(p, block, products, features + block.lane * p.padded);
    find_hits(p, block, hits.data() + block.lane * p.targets);
  });
  const ByClass pass(p, out);
  pass.add({terms.log_rest, grad_rest, grad_logits, rows, terms.kept, features, hits.data(), 0, blocks});
  return pass.count;
}
