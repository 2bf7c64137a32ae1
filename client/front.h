// The relay's local side: where requests come from, and where their answers go.
#pragma once

#include <cstdint>
#include <memory>
#include <optional>

#include "client/protocol.h"

namespace logdisk::client {

struct Request {
  Command command;
  uint16_t flags;   // NBD's.
  uint64_t cookie;  // Whatever the front needs in order to reply.
  uint64_t offset;
  uint32_t bytes;
  std::unique_ptr<char[]> data;  // NOLINT(modernize-avoid-c-arrays): a vector would clear it.
  std::optional<int> error;      // 0 for success. Nothing until the server has answered.

  [[nodiscard]] bool has_payload() const { return command == Command::kRead || command == Command::kWrite; }
};

class Front {
 public:
  virtual ~Front() = default;

  // Readable when take() has work. Negative once the client has gone.
  [[nodiscard]] virtual int descriptor() const = 0;
  // Handles one message. Returns a request if the server must answer it, with `data` if it has a payload.
  virtual std::optional<Request> take() = 0;
  // Call once for each request.
  virtual void reply(const Request& request, int error) = 0;
};

}  // namespace logdisk::client
