#include "engine/tables/entries.h"

#include <array>
#include <bit>
#include <cstddef>
#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "engine/base/padded_text.h"
#include "engine/base/types.h"
#include "engine/format/format.h"

namespace logdisk {
namespace {

using NameWords = std::array<uint64_t, 2>;
using NameLetters = std::array<char, sizeof(NameWords)>;

}  // namespace

uint64_t blocks_covered(const Entry& entry) {
  switch (entry.kind) {
    case EntryKind::kWrite:
    case EntryKind::kMove:
    case EntryKind::kRehash: return 1;
    case EntryKind::kZero:
    case EntryKind::kPrune:
    case EntryKind::kRestore:
    case EntryKind::kHandDown: return entry.operand;
    case EntryKind::kRelease: return std::bit_width(entry.operand);
    default: return 0;
  }
}

void add_name(std::vector<Entry>& entries, View point, std::string_view name) {
  const bool of_main = point.volume == kMainDisk;
  const size_t part_bytes = of_main ? sizeof(NameWords) : sizeof(uint64_t);
  for (size_t done = 0; done < name.size(); done += part_bytes) {
    NameLetters letters{};
    name.copy(letters.data(), part_bytes, done);
    const auto words = std::bit_cast<NameWords>(letters);
    entries.push_back({.kind = of_main ? EntryKind::kName : EntryKind::kVolumeName,
                       .word = point.epoch.value,
                       .lba = of_main ? Lba{words[0]} : lba_in(point.volume),
                       .operand = of_main ? words[1] : words[0]});
  }
}

std::string name_part(const Entry& entry) {
  const bool of_main = entry.kind == EntryKind::kName;
  return text_of(
      std::bit_cast<NameLetters>(of_main ? NameWords{entry.lba.value, entry.operand} : NameWords{entry.operand, 0}));
}

void add_description(std::vector<Entry>& entries, VolumeId volume, const VolumeProfile& before,
                     const VolumeProfile& after) {
  const auto old_words = std::bit_cast<ProfileWords>(before);
  const auto words = std::bit_cast<ProfileWords>(after);
  for (uint32_t i = 0; i < words.size(); ++i) {
    if (words[i] != old_words[i])
      entries.push_back({.kind = EntryKind::kDescribe, .word = i, .lba = lba_in(volume), .operand = words[i]});
  }
}

}  // namespace logdisk
