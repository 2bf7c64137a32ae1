// Goes through runs of the index stripe by stripe, and gives only the pieces that some needed version shows.
#pragma once

#include <cstddef>
#include <map>
#include <optional>
#include <set>
#include <vector>

#include "engine/base/types.h"
#include "replica/archive.h"
#include "replica/format.h"
#include "replica/head.h"
#include "replica/index.h"

namespace logdisk::replica {

class Sieve {
 public:
  // Takes the head's runs from `first_run` on. It keeps no reference to the head. A head that only adds higher versions
  // and drops points needs nothing that this drops.
  Sieve(Archive& archive, const Head& head, size_t first_run = 0);

  // The next stripe's pieces, which may be none. Nothing at the end.
  std::optional<std::vector<Piece>> next();

 private:
  IndexReader index_;
  std::map<LineId, std::vector<Epoch>> needed_;
  std::set<LineId> bare_;  // The lines in which a block without a piece here is zero.
  Lba from_;
};

}  // namespace logdisk::replica
