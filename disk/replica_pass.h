// Sends a line of the replica one version: the changes to its volume up to the end of an epoch. Private to disk/.
//
// If no view shows that epoch any more, a later one serves, less the blocks that were born since. The version is then
// no point, but the next one needs only the rest. So an upload gets on however often its pin is dropped.
#pragma once

#include <cstddef>
#include <cstdint>
#include <functional>
#include <optional>
#include <span>
#include <utility>
#include <vector>

#include "disk/replica_backlog.h"
#include "disk/replica_shipment.h"
#include "engine/base/block.h"
#include "engine/base/engine_lock.h"
#include "engine/base/thread_annotations.h"
#include "engine/base/types.h"
#include "engine/cuts.h"
#include "engine/engine.h"
#include "engine/store/base.h"
#include "replica/edition_reader.h"
#include "replica/format.h"
#include "replica/head.h"
#include "replica/publisher.h"

namespace logdisk {

// What the passes of a round share.
struct Sending {
  Engine& engine;
  const Backlog& backlog;
  replica::Publisher& publisher;
  Shipment& shipment;
  // Whether a block that cannot be read is sent as lost. Otherwise it fails the round.
  bool gives_up_on_damage;
  // Called between windows, with the bytes that were read. It may sleep, and may throw to cancel.
  std::function<void(uint64_t bytes)> pause;
};

class Pass {
 public:
  // It goes on from the line's cursor.
  Pass(const Sending& sending, replica::LineId line, View goal);

  // Returns whether the line has exactly what the volume had at the goal.
  bool run() EXCLUDES(engine_lock);

 private:
  struct Views {
    View read;
    std::optional<View> reference;  // Shows just what the line did before this pass.

    friend bool operator==(const Views&, const Views&) = default;
  };

  // Some stripes from the cursor on.
  struct Window {
    std::vector<replica::Piece> pieces;             // One for each block to send, in order.
    std::vector<std::pair<Pba, size_t>> with_data;  // Their places, and their indexes in `pieces`.
    std::optional<Lba> next;                        // Nothing at the end of the volume.
    Blocks memory;
    std::vector<const Block*> contents;  // For each piece. Null if it has none.
  };

  [[nodiscard]] replica::Line& line() { return sending_.publisher.head.line(line_); }
  [[nodiscard]] std::optional<Views> choose_views() const EXCLUDES(engine_lock);
  std::optional<Window> take_window();
  std::optional<Lba> next_stripe(const Views& views, Lba from);
  void add_stripe(const Views& views, Lba stripe, Window& window);
  bool is_hole_in_base(Lba block);
  void read(View view, Window& window);
  void read_singly(View view, std::span<const Lba> lbas, std::span<Block> blocks, std::span<replica::Piece*> pieces);
  void send(Window& window);
  const replica::EditionReader& earlier();

  const Sending& sending_;
  Engine& engine_;
  const replica::LineId line_;
  const View goal_;
  const Epoch since_;
  const bool is_tracked_;
  std::optional<View> reference_;
  std::optional<replica::EditionReader> earlier_;
  std::pair<Lba, Lba> base_hole_;
  std::optional<Lba> base_data_;  // The stripe in which the base is known to have some.
};

}  // namespace logdisk
