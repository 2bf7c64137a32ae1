// Private to Connection.
#pragma once

#include <optional>

#include "disk/clients.h"
#include "disk/connection.h"
#include "disk/disk_parts.h"
#include "disk/workers.h"

namespace logdisk {

// A request from arrival to answer, which a stop and a cut wait for.
class Connection::Request {
 public:
  explicit Request(const Connection& connection) : of_disk_(connection.parts_.workers) {
    if (connection.client_ != nullptr) of_client_.emplace(connection.parts_.clients, *connection.client_);
  }

 private:
  Workers::Request of_disk_;
  std::optional<Clients::Request> of_client_;
};

}  // namespace logdisk
