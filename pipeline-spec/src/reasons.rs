//! The names under which packets are counted. Users' programs depend on them.

macro_rules! named {
    ($(#[$doc:meta])* $kind:ident { $($variant:ident $name:literal $meaning:literal)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[repr(u8)]
        pub enum $kind {
            $(#[doc = $meaning] $variant,)*
        }

        impl $kind {
            /// In the order of their values.
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }

            pub fn meaning(self) -> &'static str {
                match self {
                    $(Self::$variant => $meaning,)*
                }
            }
        }
    };
}

named! {
    /// Why a packet was dropped.
    DropReason {
        Truncated "truncated" "The packet is shorter than its headers say."
        Oversized "oversized" "The packet is larger than any buffer."
        OtherMac "other_mac" "The frame is for another MAC address."
        UnknownVlan "unknown_vlan" "No interface has the frame's VLAN tags."
        UnknownEtherType "unknown_ether_type" "The frame is not IP, ARP, MPLS or NSH."
        BadIpHeader "bad_ip_header" "The IP version, a length or an option is wrong."
        BadIpChecksum "bad_ip_checksum" "The IPv4 header checksum is wrong."
        BadUdpHeader "bad_udp_header" "The outer UDP length is wrong."
        BadUdpChecksum "bad_udp_checksum" "The outer UDP checksum is wrong."
        BadGtpHeader "bad_gtp_header" "The GTP-U version, a length or an element is wrong."
        UnknownGtpMessage "unknown_gtp_message" "The GTP-U message type is not one of TS 29.281."
        UnknownGtpExtension "unknown_gtp_extension" "A GTP-U extension header must be understood, and is not."
        BadGreHeader "bad_gre_header" "The GRE version, flags or checksum are wrong."
        BadNshHeader "bad_nsh_header" "The NSH version, length or type is wrong."
        BadSegmentHeader "bad_segment_header" "An IPv6 routing header is wrong or of an unknown type."
        BadArp "bad_arp" "The ARP packet is malformed."
        BadIcmp "bad_icmp" "An ICMP message for the node is malformed, or quotes nothing that it sent."
        NotIp "not_ip" "A tunnel or label stack carries something other than IP."
        TooDeep "too_deep" "Headers are nested or chained beyond the limit."
        Martian "martian" "The source or destination is an address that is never forwarded."
        UnknownTunnel "unknown_tunnel" "No context has this TEID, GRE key or pair of endpoints."
        UnknownLabel "unknown_label" "The MPLS label is not in the label table."
        NoContext "no_context" "The packet belongs to no context and has no transit route."
        NoListener "no_listener" "The packet is for the node, which does not serve its protocol or port."
        WrongSource "wrong_source" "The inner source is outside the context's prefixes."
        WrongDestination "wrong_destination" "The inner destination is outside the context's prefixes."
        NoFilterMatch "no_filter_match" "No bearer's filters take the packet."
        Denied "denied" "A rule or policy says to drop it."
        NodeFromUe "node_from_ue" "A UE sent something other than a ping to one of the node's addresses."
        UeToUe "ue_to_ue" "Traffic between UEs is turned off."
        OverRate "over_rate" "A meter's rate is exceeded."
        Policed "policed" "A slice class's inbound peak rate is exceeded."
        EcnConflict "ecn_conflict" "The outer header is marked CE, and the inner packet cannot carry that."
        TtlExpired "ttl_expired" "The TTL or hop limit ran out."
        TooBig "too_big" "The packet exceeds the MTU and may not be fragmented."
        NoRoute "no_route" "No route leads to the destination or tunnel peer."
        NoNeighbor "no_neighbor" "The next hop's MAC address could not be resolved."
        LinkDown "link_down" "The outgoing link is down."
        BadFragment "bad_fragment" "A fragment overlaps another, or has an impossible offset or length."
        ReassemblyFull "reassembly_full" "A fragment was pushed out to make room for newer ones."
        ReassemblyTimeout "reassembly_timeout" "The other fragments did not arrive in time."
        BufferFull "buffer_full" "The buffer for idle UEs is full, for the context or the node."
        BufferTimeout "buffer_timeout" "The UE stayed idle for too long."
        BufferDiscarded "buffer_discarded" "The control plane had the idle UE's packets dropped."
        QueueFull "queue_full" "The slice class's queue is full."
        QueueDelay "queue_delay" "Active queue management dropped it to keep the delay low."
        QueueAboveCir "queue_above_cir" "It was above its class's CIR while the queue was filling."
        ReplyLimit "reply_limit" "It asks for a reply beyond the rate at which the node replies."
        HostBusy "host_busy" "The queue to the host thread is full."
        HandoffFull "handoff_full" "The queue to another worker is full."
        TransmitFull "transmit_full" "The device's transmit ring is full."
        NoBuffer "no_buffer" "The pool has no packet buffer left."
        Standby "standby" "Another node of the cluster is active in this one's place."
        Shutdown "shutdown" "The packet was still held when the node stopped."
    }
}

named! {
    /// What became of a packet that was neither sent on nor dropped.
    Consumed {
        Neighbor "neighbor" "ARP or neighbour discovery."
        Icmp "icmp" "A ping, a router solicitation or an ICMP error for the node."
        GtpSignalling "gtp_signalling" "A GTP-U message other than a G-PDU."
        Reassembled "reassembled" "A fragment that was joined to the first one of its packet."
        Punted "punted" "Handed to the control side."
    }
}

named! {
    /// Why the node made a packet.
    Generated {
        Neighbor "neighbor" "ARP or neighbour discovery."
        Icmp "icmp" "An echo reply, a router advertisement or an ICMP error."
        GtpSignalling "gtp_signalling" "A GTP-U message other than a G-PDU."
        Fragment "fragment" "A fragment after the first one of its packet."
        Copy "copy" "A copy that a policy asked for."
        Injected "injected" "A G-PDU that the control side received from the kernel."
    }
}
