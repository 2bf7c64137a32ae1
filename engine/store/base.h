// What an image was made from, and shows until it has been overwritten or flattened. It is only ever read.
#pragma once

#include <span>
#include <string>

#include "engine/base/block.h"
#include "engine/base/types.h"
#include "engine/format/format.h"

namespace logdisk {

// The code of every error that a base causes, so that none is taken for damage in the store.
inline constexpr int kBaseError = ENXIO;

// Any thread may call. It is opened when it is first needed, and again after a failure. A base that is missing,
// unreadable or seen to have changed throws kBaseError, with a message that names it.
class Base {
 public:
  virtual ~Base() = default;

  // Reads whole blocks. What lies beyond the base's end reads as zeroes.
  virtual void read(Lba first, std::span<Block> blocks) = 0;
  // The same, for a caller that goes through all of the base in order.
  virtual void read_in_bulk(Lba first, std::span<Block> blocks) { read(first, blocks); }
  // The first block in [from, end) that may have data, or `end` if there is none.
  virtual Lba skip_holes(Lba from, Lba end) = 0;
  // Looks afresh for any sign of a change.
  virtual void verify() = 0;
  // Throws if it works only because it is still open, so that the next server would not find it.
  virtual void require_still_there() = 0;

  // ---- Only a replica needs these.

  // Whether the image was restored lazily, so that a server flattens it unasked.
  [[nodiscard]] virtual bool is_replica() const { return false; }
  // Closes its connections, as before a fork. No read may be running.
  virtual void disconnect() {}
  // Makes the running reads fail soon, and all later ones.
  virtual void cancel() {}
  // Call once the image durably needs it no more. If it throws, call it again some time.
  virtual void release() {}

  // ---- For reports

  // The path or URI that is read. Empty if nobody has agreed to one.
  [[nodiscard]] virtual std::string source() const = 0;
  // Why it could not be read the last time, or empty. Never waits for the base.
  [[nodiscard]] virtual std::string failure() const = 0;
};

}  // namespace logdisk
