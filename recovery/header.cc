#include "recovery/header.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <cstdint>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "engine/base/block.h"
#include "engine/base/error.h"
#include "engine/base/types.h"
#include "engine/format/checksum.h"
#include "engine/format/format.h"

namespace logdisk {
namespace {

// An unreadable block is returned as zeroes, since the other copy may be fine. `failure` then receives the cause.
Block read_or_zeroes(Store& store, Pba place, std::string* failure = nullptr) {
  Block block{};
  try {
    if (byte_offset(place + 1) <= store.size()) read_with_retries(store, place, block);
  } catch (const Error& error) {
    block = {};
    if (failure != nullptr) *failure = error.cause();
  }
  return block;
}

Geometry geometry_of(const Block& superblock, const Root& root) {
  return {root.disk_size.blocks, superblock.as<Superblock>().segment_blocks, root.segment_count,
          static_cast<uint32_t>(root.disk_size.cut_bytes)};
}

bool is_sound_root(const Block& block, const Block& superblock) {
  if (!is_sealed(block, kRootMagic, superblock.as<Seal>().image_id)) return false;
  const auto& root = block.as<Root>();
  const Geometry geometry = geometry_of(superblock, root);
  const auto absent_or_inside = [&](Pba place) { return !place || geometry.contains(place); };
  return geometry.valid() && root.touched_segments <= root.segment_count && geometry.contains(root.tree.place) &&
         geometry.contains(root.log.place) && geometry.blocks_left(root.log.place) >= 2 && root.log.sequence &&
         geometry.contains(root.log.next) && (!root.log.after_next || geometry.contains(root.log.after_next)) &&
         absent_or_inside(root.next_pair) && geometry.twin_of(root.next_pair) > root.next_pair &&
         std::ranges::all_of(root.totals.cursors, absent_or_inside);
}

Error truncated(Store& store, const std::string& name, uint64_t needed_bytes) {
  return {ENODATA, "'{}' is truncated: it has {} bytes and needs at least {}; restore the whole image", name,
          store.size(), needed_bytes};
}

Block in_present_format(const Block& superblock) {
  Block raised = superblock;
  seal(raised, kSuperblockMagic, superblock.as<Seal>().image_id);
  return raised;
}

std::array<Pba, 3> root_copies(const Header& header) {
  return {kRootPlaces[0], kRootPlaces[1], header.geometry.spare_root()};
}

}  // namespace

Block read_superblock(Store& store, const std::string& name) {
  bool has_magic = false;
  std::string failure;
  for (const Pba place : kSuperblockPlaces) {
    const Block block = read_or_zeroes(store, place, &failure);
    const auto& found = block.as<Superblock>();
    has_magic |= found.seal.magic == kSuperblockMagic;
    if (!is_sealed(block, kSuperblockMagic, found.seal.image_id)) continue;
    // In a superblock, the format version takes the whole 32-bit word, including the bits of checksum_high.
    const uint32_t version = found.seal.version | found.seal.checksum_high << 8;
    if (version < kFirstFormatVersion || version > kFormatVersion || found.incompatible_features != 0 ||
        found.block_bytes != kBlockBytes) {
      throw Error(ENOTSUP,
                  "'{}' has a newer format (version {}, features {:#x}) than this logdisk reads (version {}); "
                  "upgrade logdisk",
                  name, version, found.incompatible_features, kFormatVersion);
    }
    if (store.size() < kHeaderBlocks * kBlockBytes) throw truncated(store, name, kHeaderBlocks * kBlockBytes);
    return block;
  }
  // A read error must not be reported as a damaged image or a foreign file.
  if (!failure.empty()) {
    require_readable(store);
    throw Error(EIO, "{}; try again, and if that lasts, check that '{}' is the image and fix its device", failure,
                name);
  }
  if (has_magic) throw Error(EUCLEAN, "both superblocks of '{}' are damaged; restore the image from a backup", name);
  throw Error(EMEDIUMTYPE, "'{}' is not a logdisk image; check the path, or make one with `logdisk create`", name);
}

std::optional<Header> find_root(Store& store, const Block& superblock, std::span<const Pba> places,
                                const std::string& name, std::string* failure) {
  std::optional<Header> newest;
  for (const Pba place : places) {
    const Block block = read_or_zeroes(store, place, failure);
    if (is_sound_root(block, superblock) && (!newest || block.as<Root>().number > newest->root().number)) {
      newest = {superblock, block, geometry_of(superblock, block.as<Root>())};
    }
  }
  if (newest && store.size() < newest->geometry.store_bytes())
    throw truncated(store, name, newest->geometry.store_bytes());
  return newest;
}

Header read_header(Store& store, const std::string& name) {
  std::string failure;
  std::optional<Header> header = find_root(store, read_superblock(store, name), kRootPlaces, name, &failure);
  if (header) return *header;
  require_readable(store);
  throw failure.empty() ? damaged("both checkpoint roots are lost") : unreadable(failure);
}

std::vector<std::string> find_header_damage(Store& store, const Header& header) {
  std::vector<std::string> found;
  const auto examine = [&](std::string_view what, Pba place, const auto& is_sound) {
    std::string failure;
    if (is_sound(read_or_zeroes(store, place, &failure))) return;
    const char* verdict = failure.empty() ? "is damaged" : "cannot be read";
    found.push_back(fmt::format("the {} at byte {} {}", what, byte_offset(place), verdict));
  };
  for (const Pba place : kSuperblockPlaces) {
    examine("superblock", place, [&](const Block& block) {
      return is_sealed(block, kSuperblockMagic, header.superblock.as<Seal>().image_id) &&
             in_present_format(block).bytes == in_present_format(header.superblock).bytes;
    });
  }
  for (const Pba place : root_copies(header)) {
    examine("checkpoint root", place, [&](const Block& block) { return is_sound_root(block, header.superblock); });
  }
  if (!found.empty()) require_readable(store);
  return found;
}

bool mend_header(Store& store, const Header& header) {
  bool mended = false;
  const auto mend = [&](Pba place, const Block& right) {
    if (read_or_zeroes(store, place).bytes == right.bytes) return;
    Block copy = right;
    store.write_block(place, copy);
    mended = true;
  };
  for (const Pba place : root_copies(header)) mend(place, header.root_block);
  for (const Pba place : kSuperblockPlaces) mend(place, header.superblock);
  return mended;
}

void raise_format_version(Header& header, const std::function<void(Pba, Block&)>& write_durably) {
  if (header.format_version() == kFormatVersion) return;
  Block raised = in_present_format(header.superblock);
  for (const Pba place : kSuperblockPlaces) write_durably(place, raised);
  header.superblock = raised;
}

}  // namespace logdisk
