#include "plugin/waiting_requests.h"

#include <endian.h>
#include <sys/socket.h>

#include <cstddef>
#include <cstring>
#include <utility>

#include "engine/base/nbd_request.h"

namespace logdisk {

void peek_at_reads(int socket, std::vector<ByteRange>& reads) {
  // Writes' data is copied too, so look only this far.
  constexpr size_t kMostBytes = 128 * kKiB;
  thread_local std::vector<std::byte> waiting(kMostBytes);
  const ssize_t bytes = recv(socket, waiting.data(), waiting.size(), MSG_PEEK | MSG_DONTWAIT);
  nbd::RequestHeader request{};
  for (size_t next = 0; std::cmp_less_equal(next + sizeof request, bytes); next += sizeof request) {
    std::memcpy(&request, &waiting[next], sizeof request);
    if (be32toh(request.magic) != nbd::kRequestMagic) return;
    const auto command = static_cast<nbd::Command>(be16toh(request.command));
    if (command == nbd::Command::kRead) reads.push_back({be64toh(request.offset), be32toh(request.bytes)});
    if (command == nbd::Command::kWrite) next += be32toh(request.bytes);
  }
}

}  // namespace logdisk
