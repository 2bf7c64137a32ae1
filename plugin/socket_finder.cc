#include "plugin/socket_finder.h"

#include <poll.h>
#include <sys/socket.h>

#include <algorithm>
#include <set>

#include "control/channel.h"
#include "engine/base/descriptor.h"
#include "plugin/peer.h"

namespace logdisk {

std::vector<ForeignSocket> SocketGroup::sockets() const {
  const MutexLock lock(mutex_);
  return sockets_;
}

void SocketGroup::hang_up() {
  const MutexLock lock(mutex_);
  if (!hung_up_.exchange(true)) ++hung_up_groups;
  for (const ForeignSocket& socket : sockets_) {
    if (const Descriptor borrowed = socket.borrow()) shutdown(borrowed.get(), SHUT_RDWR);
  }
  // Each of the group's connections may hang up, which need not cost a call for every socket again.
  sockets_.clear();
}

bool SocketGroup::is_deserted() const {
  const MutexLock lock(mutex_);
  return !sockets_.empty() && std::ranges::all_of(sockets_, [](const ForeignSocket& socket) {
    const Descriptor borrowed = socket.borrow();
    // Not POLLRDHUP: a client may shut down its sending side and still wait for its answers.
    pollfd polled{borrowed.get(), 0, 0};
    return borrowed ? poll(&polled, 1, 0) == 1 : !socket.is_open();
  });
}

std::shared_ptr<SocketGroup> SocketFinder::find(const Address& peer) {
  // The client has already gone, or has no socket. A listening socket has no peer either, and must not match.
  if (peer.family() == AF_UNSPEC) return std::make_shared<SocketGroup>();
  const pid_t process = peer.family() == AF_UNIX ? peer_process() : 0;
  const MutexLock lock(mutex_);
  known_.remove_if([](const Known& known) { return known.group.expired(); });
  const auto unsettled = std::ranges::find_if(known_, [&](const Known& known) {
    return known.connections < known.inodes.size() && known.peer == peer && known.process == process;
  });
  std::shared_ptr<SocketGroup> group = unsettled == known_.end() ? nullptr : unsettled->group.lock();
  if (!group && unsettled != known_.end()) known_.erase(unsettled);
  Known& known = group ? *unsettled : known_.emplace_back(Known{peer, process});
  if (!group) known.group = group = std::make_shared<SocketGroup>();

  ++known.connections;
  for (const ForeignSocket& socket : unknown_sockets(peer, process)) {
    known.inodes.push_back(socket.inode);
    const MutexLock group_lock(group->mutex_);
    group->sockets_.push_back(socket);
  }
  return group;
}

std::vector<ForeignSocket> SocketFinder::unknown_sockets(const Address& peer, pid_t process) const {
  std::set<ino_t> seen;
  for (const Known& known : known_) seen.insert(known.inodes.begin(), known.inodes.end());
  std::vector<ForeignSocket> found;
  for (const ForeignSocket& socket : ForeignSocket::all()) {
    if (!seen.insert(socket.inode).second) continue;
    const Descriptor borrowed = socket.borrow();
    // The local address rules out the management socket's callers, and Ceph's connections.
    const bool matches = borrowed && Address::peer_of(borrowed.get()) == peer &&
                         listeners_.lead_to(Address::local_of(borrowed.get())) &&
                         (peer.family() != AF_UNIX || peer_of(borrowed.get()).pid == process);
    if (matches) found.push_back(socket);
  }
  return found;
}

}  // namespace logdisk
